"""A user's OpenDSS model, read once into a value that needs no disk.

Redirects are followed here rather than by the engine. That is how a model loads whatever its
encoding, letter case and slashes, never writes beside itself, and travels to remote workers.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from dgsim.errors import InputError, suggest
from dgsim.inputs import caps
from dgsim.inputs.dss.syntax import Token, quote, tokens, unquote, verb
from dgsim.inputs.text import decode, read_bytes

# Commands that only show or write something.
_OUTPUT = frozenset(
    {
        *("save", "show", "plot", "dump", "help", "quit", "panel", "about", "export", "fileedit"),
        *("formedit", "alignfile", "top", "vdiff", "summary", "di_plot", "comparecases", "yearlycurves"),
        *("visualize", "closedi", "_showcontrolqueue", "addbusmarker", "clearbusmarkers", "uuids"),
        *("cvrtloadshapes", "exportoverloads", "exportvviolations", "giscoords", "comhelp", "connect"),
        *("disconnect", "wait", "abort", "newactor", "clone", "get", "//"),
    }
)
# Options that open programs, write files or start threads, with the shortest form that means each.
_OUTPUT_OPTIONS = {
    "editor": 2, "tracecontrol": 4, "demandinterval": 3, "diverbose": 2, "casename": 3, "log": 3,
    "recorder": 3, "overloadreport": 2, "voltexceptionreport": 5, "showexport": 2, "querylog": 1,
    "registryupdate": 3, "dssvisualizationtool": 2, "showreports": 5, "activeactor": 2, "cpu": 2,
    "parallel": 2, "concatenatereports": 4, "datapath": 2,
}  # fmt: skip
_FILE_PROPERTY = re.compile(
    r"""(?<![\w%])(?P<key>file|(?:pqcsv|csv|sng|dbl)(?:f|fi|fil|file)?)\s*=\s*"""
    r"""(?P<value>"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,!]+)""",
    re.IGNORECASE,
)
_NATIVE_CODE = re.compile(r"(?<![\w%])(?:userm|shaftm|dynadl)\w*\s*=\s*[\"'(\[{]?(?!none\b)[\w./\\]", re.I)
_MAX_INCLUDES = 100_000
STUDY_COMMANDS = "feeder.commands"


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


def read_script(master: Path, commands: Sequence[str] = (), commands_folder: Path | None = None) -> Script:
    """Read a master file, then the further `commands`, whose paths are relative to `commands_folder`."""
    reader = _Reader()
    reader.include(master)
    further: list[str] = []
    for number, command in enumerate(commands, start=1):
        for line in command.splitlines():
            start = len(reader.commands)
            reader.take(line.strip(), (STUDY_COMMANDS, number), commands_folder or master.parent)
            further += map(reader.with_real_paths, reader.commands[start:])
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
    )


def _place(file: str, line: int) -> str:
    return f"{file}, command {line}" if file == STUDY_COMMANDS else f"{file}, line {line}"


class _Reader:
    def __init__(self) -> None:
        self.commands: list[str] = []
        self.origins: list[tuple[str, int]] = []
        self.data: dict[str, bytes] = {}
        self.hashes: dict[str, str] = {}
        self.encodings: dict[str, str] = {}
        self.warnings: list[str] = []
        self._open: list[Path] = []
        self._lines: dict[Path, list[tuple[int, str]]] = {}
        self._data_names: dict[Path, str] = {}
        self._found: dict[tuple[str, Path], Path] = {}
        self._variables: dict[str, str] = {}
        self._bytes = self._includes = self._taken = 0

    def include(self, path: Path, where: str = "") -> Path:
        """Take a file's commands, and return the folder that is current at its end."""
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
        return folder

    def take(self, line: str, origin: tuple[str, int], folder: Path) -> Path:
        """Take one command, and return the folder that is current after it."""
        command = verb(line)
        if not command or command in _OUTPUT:
            return folder
        where = _place(*origin)
        if command in ("redirect", "compile"):
            end = self.include(self._find(self._argument(line, where), folder, where, ".dss"), where)
            return end if command == "compile" else folder
        if command == "cd":
            return self._enter(self._argument(line, where), folder, where)
        if command == "doscmd":
            self.warnings.append(
                f"{where}: DOScmd was skipped, as dgsim never runs a shell. If the model needs what it "
                "does, run it yourself first."
            )
            return folder
        if command in ("distribute", "rephase"):
            self.warnings.append(f"{where}: {command} writes a file and was skipped. Run it in OpenDSS first.")
            return folder
        if command in ("set", "solve", "solveall"):
            line, folder = self._options(line, command, folder, where)
        elif command in ("buscoords", "latlongcoords"):
            try:
                line = f"{command} {self._stage(self._argument(line, where), folder, where, text=True)}"
            except InputError as error:
                self.warnings.append(f"{error} The map is drawn without those coordinates.")
                return folder
        elif command == "var":
            self._variables.update((token.name, self._expand(token.value)) for token in tokens(line)[1:])
        else:
            line = self._file_properties(line, folder, where)
        self.commands.append(line)
        self.origins.append(origin)
        return folder

    def with_real_paths(self, command: str) -> str:
        """Return a command that names the data files themselves, not their staged copies."""
        paths = {name: quote(str(path)) for path, name in self._data_names.items()}
        return re.sub(r"\bdata\d+\.dat\b", lambda match: paths.get(match[0], match[0]), command)

    def _options(self, line: str, command: str, folder: Path, where: str) -> tuple[str, Path]:
        kept = ["set" if command == "set" else "solve"]
        for token in tokens(line)[1:]:
            option = _output_option(token)
            if option == "datapath":
                folder = self._enter(token.value, folder, where)
            elif option is None:
                kept.append(self._file_properties(line[token.start : token.end], folder, where))
        return " ".join(kept), folder

    def _file_properties(self, line: str, folder: Path, where: str) -> str:
        lower = line.lower()
        if not any(hint in lower for hint in ("file", "csv", "sng", "dbl", "userm", "shaftm", "dynadl")):
            return line
        line = line[: tokens(line)[-1].end]
        if _NATIVE_CODE.search(line):
            raise InputError(
                f"{where}: the element loads a user-written DLL, which dgsim does not run. Give it one of "
                "OpenDSS's built-in models."
            )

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
        found = _matches(folder, _parts(self._expand(name)))
        if len(found) == 1 and found[0].is_dir():
            return found[0]
        self.warnings.append(
            f'{where}: the folder "{name}" does not exist here, so files are looked for in {folder}. '
            "Remove the line, or correct the folder."
        )
        return folder

    def _find(self, name: str, folder: Path, where: str, suffix: str = "") -> Path:
        name = self._expand(name).strip()
        if (name, folder) in self._found:
            return self._found[name, folder]
        parts = _parts(name)
        # A full path from another computer is looked for by its tail, beside the script.
        skips = range(len(parts)) if re.match(r"[A-Za-z]:|[\\/]", name) else (0,)
        for skip in skips:
            for ending in ("", suffix):
                found = [p for p in _matches(folder, [*parts[skip:-1], parts[-1] + ending]) if p.is_file()]
                if len(found) > 1:
                    raise InputError(
                        f'{where}: "{name}" could mean {" or ".join(str(p) for p in found)}. Write the '
                        "name in the file's own letter case."
                    )
                if found:
                    if skip:
                        self.warnings.append(
                            f'{where}: "{name}" does not exist here, so {found[0]} was read. Make the '
                            "path relative to be sure of it."
                        )
                    self._found[name, folder] = found[0]
                    return found[0]
        hint = suggest(parts[-1], _names_in(folder)) or " Put it there, or correct the path."
        raise InputError(f'{where}: the file "{name}" was not found from {folder}.{hint}')


def _output_option(token: Token) -> str | None:
    for option, shortest in _OUTPUT_OPTIONS.items():
        if len(token.name) >= shortest and option.startswith(token.name):
            return option
    return None


def _parts(name: str) -> list[str]:
    return list(Path(name.strip().replace("\\", "/")).parts) or ["."]


def _names_in(folder: Path) -> list[str]:
    try:
        return sorted(p.name for p in folder.iterdir())
    except OSError:
        return []


def _matches(folder: Path, parts: Sequence[str]) -> list[Path]:
    """Return the paths that Windows, which ignores letter case, could take `parts` to mean."""
    try:
        if (exact := folder.joinpath(*parts)).exists():
            return [exact]
        found = [folder]
        for part in parts:
            if part in (".", "..") or Path(part).anchor:
                found = [parent / part for parent in found]
            else:
                found = [p / name for p in found for name in _names_in(p) if name.lower() == part.lower()]
        return [path for path in found if path.exists()]
    except OSError:
        return []


def _without_block_comments(text: str) -> Iterator[tuple[int, str]]:
    in_comment = False
    for number, raw in enumerate(text.split("\n"), start=1):
        line = raw.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line:
            yield number, line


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
