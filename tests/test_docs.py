"""The manual against the product: its examples run, its links lead somewhere, and its reference is whole."""

import re
import tomllib
from pathlib import Path

import guides
import make_reference
import pytest
from feeders import column

import dgsim
from dgsim.cli import app
from dgsim.inputs.study import values

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), *sorted((ROOT / "studies").glob("**/README.md"))]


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
def test_study_examples_run(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    column(tmp_path, "price", [0.03] * 16 + [0.3] * 4 + [0.05] * 4)
    assert dgsim.run(dgsim.Study(**tomllib.loads(code))).feasible


@pytest.mark.slow
@pytest.mark.parametrize("guide", guides.GUIDES, ids=lambda guide: guide.stem)
def test_each_guide_gives_what_its_page_shows(guide, tmp_path):
    def words(output):  # on a balanced feeder, which phase is named is a matter of rounding
        return re.sub(r"phase [ABC]", "phase", " ".join(output.split()))

    first, *later = guides.follow(guide, tmp_path)
    shown = re.search(r"(?s)```text\n(.*?)```", text(guide))[1]
    assert re.match(".*".join(re.escape(words(part)) for part in shown.split("[...]")), words(first.stdout)), (
        first.stderr
    )
    assert first.returncode == ("The exit status is 1" in text(guide)) and not any(each.returncode for each in later)
    (report,) = tmp_path.glob("*/report.html")
    assert f"`{report.parent.name}/report.html`" in text(guide) and "could not be made" not in report.read_text("utf-8")
    drawn = dgsim.figures(dgsim.load_result(report.parent))
    assert set(re.findall(rf"images/{guide.stem}-(\w+)", text(guide))) <= drawn.keys()


def test_the_page_of_python_names_is_that_of_the_docstrings():
    assert text("docs/api.md") == make_reference.api(), "run python docs/make_reference.py"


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
