"""A report as one HTML file that needs nothing else: notes, tables, and charts as inline SVG."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path

import jinja2
import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from bandmarket.reporting.sections import Section
from bandmarket_runtime.errors import UserError

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c8c8c", "#7b3294")
_STYLE = {
    "axes.grid": True,
    "axes.prop_cycle": cycler(color=_COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "figure.constrained_layout.use": True,
    "figure.figsize": (10, 3.8),
    "font.size": 9,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "svg.fonttype": "none",
}


def write(path: Path, title: str, summary: str, sections: Sequence[Section]) -> None:
    templates = jinja2.Environment(loader=jinja2.PackageLoader("bandmarket"), autoescape=True)
    page = templates.get_template("report.html").render(title=title, summary=summary, sections=sections, svg=_svg)
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise UserError(f"{path}: cannot write the report: {error.strerror}") from None


def _svg(draw: Callable[[Figure], None]) -> str:
    with matplotlib.style.context(_STYLE):
        figure, output = Figure(), io.StringIO()
        draw(figure)
        # Without metadata such as the date, the chart holds only what is drawn.
        figure.savefig(output, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    document = output.getvalue()
    return document[document.index("<svg") :]  # an XML prologue has no place inside HTML
