"""A user's OpenDSS model, read once into a value that needs no disk.

Redirects are followed here rather than by the engine. That is how a model loads whatever its
encoding, letter case and slashes, never writes beside itself, and travels to remote workers.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from dgsim.errors import InputError
from dgsim.inputs import caps
from dgsim.inputs.dss import allowed
from dgsim.inputs.dss.paths import find_file, find_folder
from dgsim.inputs.dss.syntax import COMMAND_NAMES, OPTION_NAMES, quote, tokens, unquote, verb
from dgsim.inputs.text import decode, read_bytes

_FILE_PROPERTY = re.compile(
    r"""(?<![\w%])(?P<key>file|(?:pqcsv|csv|sng|dbl)(?:f|fi|fil|file)?)\s*=\s*"""
    r"""(?P<value>"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,!]+)""",
    re.IGNORECASE,
)
_SAME_BUT_SILENT = {"solveall": "solve", "estimate": "allocateloads"}
_BLANKS = " \t"
_MAX_INCLUDES = 100_000
STUDY_COMMANDS = "feeder.commands"
_EDITS_A_TYPE = re.compile(r"(?i)(?:(?:batch)?edit\s+)?[\"']?((?:linecode|xfmrcode)\.[^\s\"'.=]*)")
_TAKES_A_TYPE = re.compile(r"(?i)\b(?:linec|xfmr)\w*\s*=")
_STUDY_KEY = re.compile(r"(feeder|upgrade\[\d+\])\.commands")


@dataclass(frozen=True)
class Script:
    """Every command of a model in order, and the data files that they read."""

    master: str
    commands: tuple[str, ...]
    origins: tuple[tuple[str, int], ...]  # the file and line of each command
    data: dict[str, bytes]  # by the name that the commands now use
    hashes: dict[str, str]  # SHA-256 by path
    encodings: dict[str, str]
    warnings: tuple[str, ...]
    digest: str
    further_commands: tuple[str, ...]  # the study's, as plain OpenDSS can run them from anywhere
    ends_in_other_study: bool  # plain OpenDSS would be left in a mode that is no power flow
    first_upgrade: int  # among the commands; all from there on are upgrades'

    @property
    def upgrade_commands(self) -> tuple[str, ...]:
        """The last of the `further_commands`, which make the upgrades."""
        return self.further_commands[len(self.further_commands) - len(self.commands) + self.first_upgrade :]

    def where(self, index: int) -> str:
        """Name the file and line of a command."""
        return _place(*self.origins[index])

    def encode(self, command: str) -> bytes:
        """Return a command for plain OpenDSS, with each accented name in the model's own spelling and bytes."""
        parts = re.split(r"(\w*[^\x00-\x7f]\w*)", command)
        return b"".join(part.encode() if part.isascii() else self._spelled(part) for part in parts)

    def _spelled(self, word: str) -> bytes:
        pattern = re.compile(rf"(?<!\w){re.escape(word)}(?!\w)", re.IGNORECASE)
        for command, (file, _) in zip(self.commands, self.origins, strict=True):
            if match := pattern.search(command):
                encoding = self.encodings.get(file, "utf-8")
                return match[0].encode("utf-8" if encoding.startswith("utf") else encoding)
        return word.encode()


def read_script(
    master: Path,
    commands: Sequence[str] = (),
    commands_folder: Path | None = None,
    upgrades: Mapping[str, Sequence[str]] | None = None,
) -> Script:
    """Read a master file, then the further `commands`, whose paths are relative to `commands_folder`.

    The commands of any `upgrades`, which are given by their study keys, come last.
    """
    reader = _Reader()
    reader.include(master)
    starts = [len(reader.commands)]
    for key, own in {STUDY_COMMANDS: commands, **(upgrades or {})}.items():
        for number, command in enumerate(own, start=1):
            for line in command.splitlines():
                reader.take(line.strip(), (key, number), commands_folder or master.parent)
        if key != STUDY_COMMANDS:
            _refuse_unless_upgrade(reader, key, starts[-1])
        for idle in _idle_edits(reader, starts[-1]):
            if key != STUDY_COMMANDS:
                raise InputError(idle)
            reader.warnings.append(idle)
        starts.append(len(reader.commands))
    further = list(map(reader.with_real_paths, reader.commands[starts[0] :]))
    _refuse_engine_crashers(reader)
    digest = hashlib.sha256("\n".join(reader.commands).encode())
    for content in reader.data.values():
        digest.update(hashlib.sha256(content).digest())
    return Script(
        str(master),
        tuple(reader.commands),
        tuple(reader.origins),
        reader.data,
        reader.hashes,
        reader.encodings,
        tuple(dict.fromkeys(reader.warnings)),
        digest.hexdigest(),
        tuple(further),
        bool(reader.other_study),
        starts[1],
    )


def _place(file: str, line: int) -> str:
    return f"{file}, command {line}" if _STUDY_KEY.fullmatch(file) else f"{file}, line {line}"


class _Reader:
    def __init__(self) -> None:
        self.commands: list[str] = []
        self.origins: list[tuple[str, int]] = []
        self.data: dict[str, bytes] = {}
        self.hashes: dict[str, str] = {}
        self.encodings: dict[str, str] = {}
        self.warnings: list[str] = []
        self.other_study = ""  # the mode that the script is in, if that is no power flow
        self._open: list[Path] = []
        self._lines: dict[Path, list[tuple[int, str]]] = {}
        self._data_names: dict[Path, str] = {}
        self._found: dict[tuple[str, Path], Path] = {}
        self._variables: dict[str, str] = {}
        self._bytes = self._includes = self._taken = 0

    def include(self, path: Path, where: str = "") -> None:
        """Take a file's commands."""
        folder = path.parent
        path = path.resolve()
        if path in self._open:
            chain = " -> ".join(p.name for p in (*self._open[self._open.index(path) :], path))
            raise InputError(f"{where}: the script redirects to itself ({chain}). Remove that Redirect.")
        if path not in self._lines:
            text, self.encodings[str(path)] = decode(self._read(path), path)
            self._lines[path] = list(_without_block_comments(text))
        self._includes += 1
        self._taken += len(self._lines[path])
        if (
            len(self._open) >= caps.MAX_REDIRECT_DEPTH
            or self._includes > _MAX_INCLUDES
            or self._taken > caps.MAX_MODEL_COMMANDS
        ):
            raise InputError(
                f"{where or path}: the model is over the limit of {caps.MAX_MODEL_COMMANDS:,} commands, "
                f"{_MAX_INCLUDES:,} redirects or {caps.MAX_REDIRECT_DEPTH} nested files. Look for files "
                "that are redirected to again and again."
            )
        self._open.append(path)
        name = str(path)
        for number, line in self._lines[path]:
            folder = self.take(line, (name, number), folder)
        self._open.pop()

    def take(self, line: str, origin: tuple[str, int], folder: Path) -> Path:
        """Take one command, and return the folder that is current after it."""
        where = _place(*origin)
        line = self._with_values(line) if "@" in line else line
        command = verb(line)
        if not command:
            return folder
        if command not in COMMAND_NAMES:
            raise InputError(f'{where}: "{command[:60]}" is not an OpenDSS command. Correct that line, or remove it.')
        if command in ("redirect", "compile"):
            path = self._find(self._argument(line, where), folder, where, ".dss")
            self.include(path, where)
            return path.parent if command == "compile" else folder
        if command == "cd":
            return self._enter(self._argument(line, where), folder, where)
        if command == "doscmd":
            self.warnings.append(
                f"{where}: DOScmd was skipped, as dgsim never runs a shell. If the model needs what it "
                "does, run it yourself first."
            )
        elif command in ("distribute", "rephase"):
            self.warnings.append(f"{where}: {command} writes a file and was skipped. Run it in OpenDSS first.")
        command = _SAME_BUT_SILENT.get(command, command)
        if command not in allowed.COMMANDS:
            return folder
        head = tokens(line, 1)[0]
        if command in ("set", "solve"):
            line, folder = self._options(line, command, folder, where)
        elif command in ("buscoords", "latlongcoords"):
            try:
                line = f"{command} {self._stage(self._argument(line, where), folder, where, text=True)}"
            except InputError as error:
                self.warnings.append(f"{error} The map is drawn without those coordinates.")
                return folder
        else:
            line = line if head.name else f"{command} {line[head.end :].lstrip(_BLANKS).removeprefix(',')}"
            if command == "var":
                self._variables.update((token.name, token.value) for token in tokens(line)[1:])
            else:
                line = self._file_properties(line, folder, where)
        self.commands.append(line)
        self.origins.append(origin)
        return folder

    def with_real_paths(self, command: str) -> str:
        """Return a command that names the data files themselves, not their staged copies."""
        paths = {name: quote(str(path)) for path, name in self._data_names.items()}
        return allowed.STAGED.sub(lambda match: paths.get(match[0], match[0]), command)

    def _with_values(self, line: str) -> str:
        """Put its value in place of each variable that makes up a word, so that what is judged is what runs."""
        for word in reversed(tokens(line)):
            value = self._expand(word.value)
            if value != word.value and not value.startswith("@"):
                name = f"{quote(word.name)}=" if word.name else ""
                line = f"{line[: word.start]}{name}{quote(value)}{line[word.end :]}"
        return line

    def _options(self, line: str, command: str, folder: Path, where: str) -> tuple[str, Path]:
        kept = []
        for option, word in allowed.named(tokens(line)[1:], OPTION_NAMES):
            if not option:
                raise InputError(f'{where}: OpenDSS has no option "{word.name}". Correct that line, or remove it.')
            if option == "datapath":
                folder = self._enter(word.value, folder, where)
            elif option == "mode":
                mode = allowed.mode_named(word.value)
                self.other_study = "" if mode in allowed.MODES else mode
                kept += [] if self.other_study else [f"mode={mode}"]
            elif option in allowed.OPTIONS and not (self.other_study and option == "frequency"):
                kept.append(self._file_properties(f"{option}={word.written()}", folder, where))
        if self.other_study and command == "solve":
            command = "set"
            self.warnings.append(
                f"{where}: this Solve in {self.other_study} mode is no power flow, and was skipped. The study starts "
                "from the model as it stood before it."
            )
        return " ".join([command, *kept]), folder

    def _file_properties(self, line: str, folder: Path, where: str) -> str:
        lower = line.lower()
        if not any(hint in lower for hint in ("file", "csv", "sng", "dbl")):
            return line
        line = line[: tokens(line)[-1].end]

        def staged(match: re.Match[str]) -> str:
            written = match["value"]
            name = unquote(written)
            tail = ""
            # In mult=(file=a.csv) the last bracket closes the array, but a(1).csv keeps its own.
            if name == written and (closers := re.search(r"""[)\]}"']+$""", name)):
                name, tail = name[: closers.start()], closers[0]
            text = not match["key"].lower().startswith(("sng", "dbl"))
            return f"{match['key']}={self._stage(name, folder, where, text=text)}{tail}"

        return _FILE_PROPERTY.sub(staged, line)

    def _stage(self, name: str, folder: Path, where: str, *, text: bool) -> str:
        path = self._find(name, folder, where)
        if path not in self._data_names:
            content = self._read(path)
            self._data_names[path] = f"data{len(self.data)}.dat"
            self.data[self._data_names[path]] = decode(content, path)[0].encode() if text else content
        return self._data_names[path]

    def _read(self, path: Path) -> bytes:
        content = read_bytes(path)
        self._bytes += len(content)
        if self._bytes > caps.MAX_MODEL_BYTES:
            raise InputError(
                f"{path}: the model's files are over the limit of {caps.MAX_MODEL_BYTES // 2**30} GB in all. "
                "Study one feeder at a time."
            )
        self.hashes[str(path)] = hashlib.sha256(content).hexdigest()
        return content

    def _argument(self, line: str, where: str) -> str:
        found = tokens(line)
        if len(found) < 2 or not found[1].value.strip():
            raise InputError(f"{where}: {found[0].value} names no file. Add the file's name.")
        return found[1].value

    def _expand(self, value: str) -> str:
        match = re.match(r"@[^.^]+", value)
        if match and match[0].lower() in self._variables:
            return self._variables[match[0].lower()] + value[match.end() :]
        return value

    def _enter(self, name: str, folder: Path, where: str) -> Path:
        return find_folder(name, folder, where, self.warnings)

    def _find(self, name: str, folder: Path, where: str, suffix: str = "") -> Path:
        name = self._expand(name).strip()
        if (name, folder) not in self._found:
            self._found[name, folder] = find_file(name, folder, where, self.warnings, suffix)
        return self._found[name, folder]


def _without_block_comments(text: str) -> Iterator[tuple[int, str]]:
    in_comment = False
    for number, raw in enumerate(text.split("\n"), start=1):
        line = raw.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line:
            yield number, line


def _refuse_unless_upgrade(reader: _Reader, key: str, start: int) -> None:
    """Refuse an upgrade that builds nothing, or that changes how the feeder is studied."""
    for line, origin in zip(reader.commands[start:], reader.origins[start:], strict=True):
        if verb(line) not in allowed.BUILDS | allowed.DESCRIBES and not line.startswith("set voltagebases="):
            raise InputError(
                f'{_place(*origin)}: "{line[:60]}" changes how the feeder is studied, and not the feeder. An upgrade '
                "may only make, edit, open, close, enable or disable elements. Move this to feeder.commands."
            )
    if not any(verb(line) in allowed.BUILDS for line in reader.commands[start:]):
        raise InputError(f'{key}: it names no element. Give a command such as "Edit Line.l3 linecode=big".')


def _idle_edits(reader: _Reader, start: int) -> Iterator[str]:
    """Describe each edit of a line code or the like, from `start` on, that no later command takes up."""
    for index in range(start, len(reader.commands)):
        edit = _EDITS_A_TYPE.match(reader.commands[index])
        if edit and not any(_TAKES_A_TYPE.search(later) for later in reader.commands[index + 1 :]):
            yield (
                f"{_place(*reader.origins[index])}: editing {edit[1]} changes nothing, as OpenDSS copies it into each "
                'element when that is made. Edit the elements, or give it to them again, as in "Edit Line.l3 '
                'linecode=big".'
            )


def _refuse_engine_crashers(reader: _Reader) -> None:
    """Refuse a capacitor with both cmatrix and a series impedance.

    The engine writes past the end of an array for it, and may carry on with damaged memory.
    """
    seen: dict[str, set[str]] = {}
    element = ""
    for line, origin in zip(reader.commands, reader.origins, strict=True):
        if verb(line) not in ("more", "m", "~"):
            named = re.search(r"\bcapacitor\.([^\s.,\"']+)", line[:200], re.IGNORECASE)
            element = named[1].lower() if named else ""
        if element:
            given = seen.setdefault(element, set())
            given.update(t.name.rpartition(".")[2] for t in tokens(line) if re.search("[1-9]", t.value))
            if given & {"r", "xl", "harm"} and any(name.startswith("cm") for name in given):
                raise InputError(
                    f"{_place(*origin)}: Capacitor.{element} has both cmatrix and a series r, xl or harm, "
                    "which aborts the OpenDSS engine. Give its size as kvar or cuf, or model the series "
                    "part as a Reactor."
                )
