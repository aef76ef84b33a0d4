"""Reading a user's file as bytes or text, whatever saved it."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from dgsim.errors import InputError, suggest
from dgsim.inputs.caps import MAX_FILE_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    """Return the file's content, or raise InputError with the reason it cannot be read."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Name a file in it.")
        if not path.is_file():
            beside = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
            raise InputError(f"{path}: no such file.{suggest(path.name, beside) or ' Check the path.'}")
        size = path.stat().st_size
        if size > max_bytes:
            raise InputError(
                f"{path}: {size / 2**20:,.0f} MB is over the limit of {max_bytes / 2**20:,.0f} MB for "
                "this kind of file. Check that it is the right file, or cut it down."
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Check its permissions, and close any program that holds it."
        ) from None


def decode(data: bytes, path: Path) -> tuple[str, str]:
    """Return the text, with plain newlines, and the name of its encoding.

    Text with no byte-order mark that is not UTF-8 is read as Windows-1252, or as Latin-1 if it
    holds a byte that 1252 leaves out. Either writes back to the same bytes.
    """
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    head = data[:4096]
    if not encodings and head.count(0) > len(head) // 4:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            # Old exporters pad lines with NUL, and end the file with Ctrl-Z.
            text = re.sub(r"\x00{1,64}(?![^\r\n])", "", data.decode(encoding).rstrip("\x00\x1a"))
        except UnicodeDecodeError:
            continue
        if "\x00" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n"), encoding
    raise InputError(f"{path}: this is not a text file, or it is damaged. Save it again as UTF-8 text.")


def read_text(path: Path, max_bytes: int = MAX_FILE_BYTES) -> str:
    """Return the file's text."""
    return decode(read_bytes(path, max_bytes), path)[0]
