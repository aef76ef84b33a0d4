"""The manual against the product: its examples run, its links lead somewhere, and its reference is whole."""

import re
import tomllib
from pathlib import Path

import pytest

import dgsim
from dgsim.cli import app
from dgsim.inputs.study import values

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *sorted((ROOT / "studies").glob("**/README.md"))]


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(language, start):
    """Return the examples that stand on their own, which are those that start in a certain way."""
    return [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, code in enumerate(re.findall(rf"(?s)```{language}\n(.*?)```", text(page)))
        if code.startswith(start) and "dgsim.Study(" in code + "dgsim.Study(" * (language == "toml")
    ]


@pytest.mark.parametrize("code", blocks("python", "import dgsim"))
def test_python_examples_run(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("code", [block for block in blocks("toml", "[feeder]") if "[[resource]]" in block.values[0]])
def test_study_examples_run(code):
    assert dgsim.run(dgsim.Study(**tomllib.loads(code))).feasible


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", text(linked))
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_key_command_and_name_is_documented():
    keys = {key for section in values.Section.__subclasses__() for key in section.model_fields}
    assert {key for key in keys if not re.search(rf"[`\[]{key}\b", text("docs/study-file.md"))} == set()
    commands = [command.callback.__name__ for command in app.registered_commands]
    assert [name for name in commands if f"dgsim {name}" not in text("docs/commands.md")] == []
    manual = text("docs/python.md") + text("docs/hourly.md")
    assert [name for name in dgsim.__all__ if name[0] != "_" and name not in manual] == []
    assert all(getattr(dgsim, name) for name in dgsim.__all__)
