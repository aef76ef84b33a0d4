"""Write the tables of keys in study-file.md from the study's own descriptions.

    python docs/make_reference.py

Run it after adding a key, or changing a key's description or default or a section's docstring.
"""

import inspect
import json
import typing
from pathlib import Path

from pydantic.fields import FieldInfo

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


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
