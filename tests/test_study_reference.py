"""Help on the study: every key is described, and the reference page says what the code says."""

import inspect
import runpy
from pathlib import Path

import pytest

from dgsim import Study
from dgsim.inputs.study.study import section_type

DOCS = Path(__file__).parents[1] / "docs"


def test_every_key_has_a_description_in_whole_sentences():
    lacking = [
        f"{section.__name__}.{key}"
        for section in (Study, *map(section_type, Study.model_fields))
        for key, field in section.model_fields.items()
        if not (field.description or "").endswith(".")
    ]
    assert lacking == []


def test_the_reference_page_is_up_to_date():
    wanted = runpy.run_path(str(DOCS / "make_reference.py"))["page"]()
    assert (DOCS / "study-file.md").read_text(encoding="utf-8") == wanted, "Run: python docs/make_reference.py"


@pytest.mark.parametrize("name", [Study, Study.from_file, Study.replace])
def test_help_gives_parameters_result_and_errors(name):
    assert {"Parameters", "Returns", "Raises"} <= set(inspect.getdoc(name).splitlines())
