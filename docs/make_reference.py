"""Write the tables of keys in study-file.md from the study's own descriptions, and api.md from the docstrings.

    python docs/make_reference.py

Run it after adding a key, or changing a key's description or default or a public docstring.
"""

import inspect
import json
import re
import typing
from pathlib import Path

from pydantic.fields import FieldInfo

import dgsim
from dgsim.inputs.study.study import Study, section_type

PAGE = Path(__file__).with_name("study-file.md")
MARK = "<!-- make_reference.py writes everything below from the descriptions in dgsim/inputs/study. -->"


def toml(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(toml, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else json.dumps(value)


def default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    return "" if field.default in (None, (), "") else f"`{toml(field.default)}`"


def table(name: str) -> str:
    """Return the part of the page about one table of the study file."""
    section = section_type(name)
    assert section is not None
    repeats = typing.get_origin(Study.model_fields[name].annotation) is tuple
    rows = [
        f"| `{key}` | {default(field)} | {(field.description or '').replace('|', '&#124;')} |"
        for key, field in section.model_fields.items()
    ]
    heading = f"## `[[{name}]]`" if repeats else f"## `[{name}]`"
    return "\n".join(
        [heading, "", inspect.getdoc(section) or "", "", "| Key | Default | Meaning |", "|---|---|---|", *rows]
    )


def page() -> str:
    """Return the page as it should be: its own introduction, then the tables."""
    introduction = PAGE.read_text(encoding="utf-8").partition(MARK)[0].rstrip()
    return "\n\n".join([introduction, MARK, *map(table, Study.model_fields)]) + "\n"


def entry(name: str) -> str:
    """Return the part of api.md about one public name, or a method of one."""
    thing = dgsim
    for part in name.split("."):
        thing = getattr(thing, part)
    heading = f"{'#' * (2 + name.count('.'))} `{name}`"
    text, *sections = re.split(r"(?m)^(\w+)\n-{3,}\n", inspect.getdoc(thing) or "")
    parts = [heading]
    if inspect.isfunction(thing):
        plain = [
            p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values() if p.name != "self"
        ]
        parts.append(f"```python\n{name.rpartition('.')[2]}{inspect.Signature(plain)}\n```".replace("'", '"'))
    parts.append(text.strip())
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body.strip()}\n```")
            continue
        items = re.findall(r"(?m)^(\S.*)\n((?: {4}.*\n?)*)", body.strip() + "\n")
        rows = [(*head.partition(" : ")[::2], " ".join(words.split())) for head, words in items]
        cells = [
            f"| `{key}`{f' ({kind})' * bool(kind)} | {words.replace('|', '&#124;')} |" for key, kind, words in rows
        ]
        parts.append("\n".join([f"| {title} | |", "|---|---|", *cells]))
    own = vars(thing).items() if inspect.isclass(thing) else ()
    methods = [key for key, value in own if key[0] != "_" and inspect.isroutine(value) and not key.startswith("model_")]
    return "\n\n".join([*parts, *(entry(f"{name}.{key}") for key in methods)])


def api() -> str:
    """Return api.md as it should be: the functions, and then the classes."""
    names = sorted((name for name in dgsim.__all__ if name[0] != "_"), key=lambda name: (name[0].isupper(), name))
    head = "# Python names\n\n[Python](python.md) shows how these fit together."
    return (
        "\n\n".join([head, "<!-- make_reference.py writes this page from the docstrings. -->", *map(entry, names)])
        + "\n"
    )


if __name__ == "__main__":
    PAGE.with_name("api.md").write_text(api(), encoding="utf-8", newline="\n")
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
