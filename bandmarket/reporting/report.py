"""A report as one HTML file that needs nothing else: figures, notes, tables, and charts from `drawing`.

It carries the status page's own style sheet, so the two look alike.
"""

from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import jinja2

from bandmarket.reporting.drawing import svg
from bandmarket.reporting.sections import Notice, Section, Tile
from bandmarket_runtime.errors import UserError


def write(
    path: Path,
    title: str,
    summary: str,
    sections: Sequence[Section],
    tiles: Sequence[Tile] = (),
    notices: Sequence[Notice] = (),
) -> None:
    templates = jinja2.Environment(loader=jinja2.PackageLoader("bandmarket"), autoescape=True)
    page_css = resources.files("controller").joinpath("monitoring/static/page.css").read_text(encoding="utf-8")
    page = templates.get_template("report.html").render(
        title=title, summary=summary, sections=sections, tiles=tiles, notices=notices, page_css=page_css, svg=svg
    )
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise UserError(f"{path}: cannot write the report: {error.strerror}") from None
