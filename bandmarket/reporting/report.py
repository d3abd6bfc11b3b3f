"""A report as one HTML file that needs nothing else: the parts in `sections`, with their charts as inline SVG.

The page carries the status page's own style sheet, so the two look alike, and its charts follow it into dark mode.
matplotlib knows only fixed colours. So a chart is drawn in stand-ins, and each is then replaced by its CSS variable.
Text would be unreadable in a wide chart that is shrunk to a phone, so each chart is drawn in two widths.
"""

import io
import re
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path

import jinja2
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from bandmarket.reporting.sections import Notice, Section, Tile
from bandmarket_runtime.errors import UserError

# The status page's variables, and the report's own for further series.
_SERIES = ("accent", "series-1", "demand", "series-2", "series-3", "series-4", "text", "muted", "series-5")
_STAND_INS = {name: f"#0101{number:02x}" for number, name in enumerate((*_SERIES, "bad", "line"))}
_VARIABLES = {colour: f"var(--{name})" for name, colour in _STAND_INS.items()}

ACCENT, BAD, DEMAND, MUTED, TEXT = (_STAND_INS[name] for name in ("accent", "bad", "demand", "muted", "text"))

_WIDE, _NARROW = (10, 3.4), (3.7, 2.6)  # inches
_LEGEND_ROW = 0.19  # inches
_STYLE = {
    "axes.axisbelow": True,
    "axes.edgecolor": _STAND_INS["line"],
    "axes.grid": True,
    "axes.labelcolor": MUTED,
    "axes.prop_cycle": cycler(color=[_STAND_INS[name] for name in _SERIES]),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "figure.constrained_layout.use": True,
    "font.size": 9,
    "grid.color": _STAND_INS["line"],
    "legend.frameon": False,
    "savefig.transparent": True,
    "svg.fonttype": "none",
    "text.color": TEXT,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
}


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
        title=title, summary=summary, sections=sections, tiles=tiles, notices=notices, page_css=page_css, svg=_svg
    )
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise UserError(f"{path}: cannot write the report: {error.strerror}") from None


def is_narrow(figure: Figure) -> bool:
    return figure.get_figwidth() < _WIDE[0]


def panels(figure: Figure, count: int, sharey: bool = False) -> list[Axes]:
    """Side by side, or on a phone one below the other."""
    if is_narrow(figure):
        figure.set_figheight(0.8 * count * figure.get_figheight())
        return list(figure.subplots(count, 1, sharey=sharey, squeeze=False).flat)
    return list(figure.subplots(1, count, sharey=sharey, squeeze=False).flat)


def _svg(draw: Callable[[Figure], None], narrow: bool) -> str:
    with matplotlib.style.context(_STYLE):
        figure, output = Figure(_NARROW if narrow else _WIDE), io.StringIO()
        draw(figure)
        _add_legend(figure)
        # Without metadata such as the date, the chart holds only what is drawn.
        figure.savefig(output, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    document = output.getvalue()
    document = document[document.index("<svg") :]  # an XML prologue has no place inside HTML
    return re.sub(r"(?<=: )#0101[0-9a-f]{2}", lambda colour: _VARIABLES[colour[0]], document)


def _add_legend(figure: Figure) -> None:
    """Below the chart, which grows to make room for it."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    columns = 1 if is_narrow(figure) else 3
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW * len(labels) / columns)
    if labels:
        figure.legend(handles, labels, loc="outside lower left", ncols=columns)
