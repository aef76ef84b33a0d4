"""The last look at each command before the engine runs it, when the class of its element is known for certain.

`inputs.dss.allowed` holds the rules. The names of classes and properties are the engine's own.
"""

from __future__ import annotations

import contextlib
import re
from functools import cache

from dgsim.engine.loader import Dss, names_of, new_context
from dgsim.errors import InputError, suggest
from dgsim.inputs.dss import allowed
from dgsim.inputs.dss.syntax import Token, quote, tokens

_EDITS = ("new", "edit", "batchedit")
_CONTINUES = ("more", "m", "~")
# These make the engine write commands of its own, with the names of buses in them.
_REWRITES = ("reduce", "remove", "makeposseq")


@cache
def properties() -> dict[str, tuple[str, ...]]:
    """Return each class's properties, in the engine's order."""
    dss = new_context()
    dss.Text.Command("new circuit.names")
    found = {}
    for kind in map(str.lower, dss.Basic.Classes()):
        with contextlib.suppress(Exception):  # a control complains that it has nothing to control, but is made
            dss.Text.Command(f"new {kind}.{kind}")
        dss.Circuit.SetActiveClass(kind)
        dss.ActiveClass.First()
        found[kind] = tuple(name.lower() for name in dss.Element.AllPropertyNames())
    return found | {"circuit": found["vsource"]}


class Gate:
    """Follows one run of a script."""

    def __init__(self, dss: Dss) -> None:
        self._dss = dss
        self._chosen = ""  # by Set class=, which the engine does not report
        self.kind = ""  # the class of the element that the last command made or changed

    def allow(self, command: str, *, strict: bool = False, upgrade: bool = False) -> str:
        """Return a command as it may be run, or raise InputError.

        If `strict`, what it names must exist. In an `upgrade`, a pattern must match something too.
        """
        head, *target = tokens(command, 2)
        self.kind = ""
        if head.name:
            return self._shorthand(command, head)
        if head.value == "set":
            chosen = [word.value.lower() for word in tokens(command) if word.name in ("class", "type")]
            self._chosen = chosen[-1] if chosen else self._chosen
        elif head.value in _CONTINUES:
            self.kind = self._dss.ActiveClass.ActiveClassName().lower()
            return self._with_properties("more", command[head.end :])
        elif head.value in _REWRITES:
            self._refuse_odd_names()
        if strict and target and head.value in ("edit", "enable", "disable", "open", "close"):
            self._refuse_missing(target[0].value)
        if head.value not in _EDITS:
            return command
        if not target or not "object".startswith(target[0].name):
            raise InputError(f"{head.value} names no element. Start with its class and name, as in Line.main.")
        element = self._with_class(target[0].value)
        if upgrade and head.value == "batchedit":
            self._refuse_no_match(element)
        return self._with_properties(f"{head.value} {quote(element)}", command[target[0].end :])

    def _shorthand(self, command: str, head: Token) -> str:
        """Turn `Class.name.property=value` into an Edit, as the engine would rebuild it with the value unquoted."""
        *parts, name = head.name.split(".", 2)
        written = head.written() if head.opener or '"' in head.value else f'"{head.value}"'
        rest = f" {quote(name)}={written}{command[head.end :]}"
        if not parts:
            return self.allow(f"more{rest}")
        # The name is in lower case here, and the engine's is too.
        element = self._with_class(".".join(parts))
        allowed_command = self._with_properties(f"edit {quote(element)}", rest)
        self._refuse_missing(element)
        return allowed_command

    def _with_class(self, element: str) -> str:
        kind, dot, name = element.partition(".")
        if not (kind and dot):
            kind, name = self._chosen or self._dss.ActiveClass.ActiveClassName(), name or kind
        self.kind, self._chosen = kind.lower(), ""
        if self.kind not in properties():
            hint = suggest(kind, properties()) or " Correct that line."
            raise InputError(f'OpenDSS has no class of element "{kind}".{hint}')
        return f"{kind}.{name}"

    def _with_properties(self, head: str, rest: str) -> str:
        names = properties().get(self.kind, ())
        rest = rest.lstrip(" \t").removeprefix(",")
        if allowed.GUARDED.isdisjoint(names):
            return f"{head} {rest}"
        kept = allowed.allowed_properties(self.kind, names, tokens(rest))
        if self.kind == "energymeter" and "action=r" in kept:
            self._refuse_odd_names()
        return " ".join([head, *kept])

    def _refuse_missing(self, element: str) -> None:
        """OpenDSS passes over an Edit of something that does not exist."""
        dss = self._dss
        kind, _, name = element.lower().partition(".")
        if name in ("", "*") or name[0] == "@" or kind == "circuit" or kind not in properties():
            return
        if not dss.Basic.NumCircuits():
            return
        dss.Circuit.SetActiveClass(kind)
        if dss.ActiveClass.Count():
            dss.ActiveClass.Name(name)
            if dss.ActiveClass.Name().lower() == name or name in map(str.lower, names_of(dss, kind)):
                return
        hint = suggest(name, names_of(dss, kind)) or " Check its name."
        raise InputError(f"{element} is not in the model.{hint}")

    def _refuse_no_match(self, pattern: str) -> None:
        kind, _, names = pattern.partition(".")
        with contextlib.suppress(re.error):  # then the engine's own reading of it decides
            if not any(re.search(names, name, re.IGNORECASE) for name in names_of(self._dss, kind)):
                raise InputError(f"{pattern} matches no element of the model. Check the pattern.")

    def _refuse_odd_names(self) -> None:
        dss = self._dss
        if not dss.Basic.NumCircuits():
            return
        for element in dss.Circuit.AllElementNames():
            dss.Circuit.SetActiveElement(element)
            for name in (element, *dss.CktElement.BusNames()):
                if re.search(r"[\s\"'=,]", name):
                    raise InputError(f"OpenDSS cannot reduce a circuit that holds the name {name!r}. Rename it.")
