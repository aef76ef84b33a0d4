"""Finding the files that a script names, as Windows would find them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from dgsim.errors import InputError, suggest


def find_folder(name: str, folder: Path, where: str, warnings: list[str]) -> Path:
    """Return the folder that a script moves to, or with a warning the one that it is in."""
    found = _matches(folder, _parts(name))
    if len(found) == 1 and found[0].is_dir():
        return found[0]
    warnings.append(
        f'{where}: the folder "{name}" does not exist here, so files are looked for in {folder}. '
        "Remove the line, or correct the folder."
    )
    return folder


def find_file(name: str, folder: Path, where: str, warnings: list[str], suffix: str = "") -> Path:
    """Return the one file that a name can mean, or raise InputError."""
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
                    warnings.append(
                        f'{where}: "{name}" does not exist here, so {found[0]} was read. Make the '
                        "path relative to be sure of it."
                    )
                return found[0]
    hint = suggest(parts[-1], _names_in(folder)) or " Put it there, or correct the path."
    raise InputError(f'{where}: the file "{name}" was not found from {folder}.{hint}')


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
