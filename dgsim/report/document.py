"""A result as report.html, and as the figures on that page."""

from __future__ import annotations

import base64
from collections.abc import Callable
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from matplotlib.figure import Figure

from dgsim.report import basis, canvas, compare_page, connect_page, hosting_page, plan_page, table_page
from dgsim.report.blocks import Notice, Page, Picture
from dgsim.schema import Reportable, Summary
from dgsim.words import headline_of

# By job, which also says what type the summary has.
_PAGES: dict[str, Callable[[Reportable[Any]], Page]] = {
    "run": plan_page.page,
    "evaluate": plan_page.page,
    "simulate": plan_page.page,
    "connect": connect_page.page,
    "hosting": hosting_page.page,
    "compare": compare_page.page,
    **dict.fromkeys(("front", "scenarios", "sites"), table_page.page),
}


def figures(result: Reportable[Summary]) -> dict[str, Figure]:
    """Draw the figures of a result's report, to change or save them.

    Parameters
    ----------
    result : Result
        The result of any job, or one from `load_result`.

    Returns
    -------
    dict of str to matplotlib.figure.Figure
        The figures by name, such as "map" and "voltage"; docs/report.md lists them. A batch has none.

    Raises
    ------
    Exception
        Whatever stops a figure from being drawn is raised here, whereas report.html only names it.
    """
    with canvas.styled():
        return {picture.name: picture.draw() for picture in _pictures(_page(result))}


def render(result: Reportable[Summary]) -> str:
    """Return report.html.

    Saving a result calls this, and a fault in the page must not cost hours of solving. So what cannot be
    drawn is named on the page instead; `figures` raises the error.
    """
    faults, images = [], {}
    try:
        page = _page(result)
    except Exception as error:
        page = Page("Result", {"Warnings": basis.warnings(result.summary)}, good=False)
        faults.append(Notice("The rest of this page could not be made.", _fault(error)))
    with canvas.styled():
        for picture in _pictures(page):
            try:
                images[picture.name] = base64.b64encode(canvas.svg(picture.draw())).decode("ascii")
            except Exception as error:
                faults.append(Notice(f'The figure "{picture.name}" could not be made.', _fault(error)))
    html = _template().render(
        page=page,
        notices=[*page.notices, *faults],
        images=images,
        answer=result.summary["answer"],
        headline=headline_of(result.summary),
        feeder=page.feeder,
        warnings=len(result.summary["warnings"]),
    )
    return html.encode("utf-8", "replace").decode("utf-8")  # a path can hold what UTF-8 cannot


def _page(result: Reportable[Summary]) -> Page:
    make = _PAGES.get(result.summary["job"])
    return make(result) if make else Page("Result", {"Warnings": basis.warnings(result.summary)})


def _pictures(page: Page) -> list[Picture]:
    return [block for blocks in page.sections.values() for block in blocks if isinstance(block, Picture)]


def _fault(error: Exception) -> str:
    return f"The other files of the result are complete. Please report this: {type(error).__name__}: {error}"


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("dgsim.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html.jinja")
