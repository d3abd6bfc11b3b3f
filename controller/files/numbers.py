"""Cells as numbers: gaps, decimal commas, grouped digits, and a unit after the number.

First find a file's `decimal_mark`, since a cell like 1,234 cannot be read alone. Then `parse` reads any cell, and
`plain` reads a row of bare numbers faster. `option` is the flag or key with which the user can name the mark.
"""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Literal

from bandmarket_runtime.errors import ContentError, quoted

DecimalMark = Literal["point", "comma"]

_GAPS = {
    *("", "-", "--", "–", "—", "?", ".", "u", "\\n", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "nil", "null"),
    *("none", "undefined", "unknown", "missing", "no data", "#n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!"),
}
_NUMBER = re.compile(
    r"(?P<digits>[-+]?[.,]?\d(?:[\d.,]|[\s'’](?=\d{3}))*)(?P<exponent>e[-+]?\d+)?\s*(?P<unit>[a-zµ%°][a-z/ ]*)?", re.I
)
_INFINITY = re.compile(r"[-+]?(inf|infinity|∞)", re.I)
_SPACING = re.compile(r"[\s'’]")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# 1,234,567.8, and the Indian 12,34,567
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?")
_SWAP_MARKS = str.maketrans(",.", ".,")


def is_gap(cell: str) -> bool:
    return cell.strip().lower() in _GAPS


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_bare(cell)) or _INFINITY.fullmatch(cell.strip()))


def decimal_mark(rows: Iterable[tuple[int, Sequence[str]]], point_is_usual: bool, option: str) -> DecimalMark:
    """The mark that the first telling number shows. 1,234 does not tell, nor does 1.234 unless the point is usual."""
    ambiguity = None
    for line, cells in rows:
        for cell in cells:
            number = _NUMBER.fullmatch(_bare(cell)) if "." in cell or "," in cell else None
            if number:
                digits = number["digits"]
                last = max(".,", key=digits.rfind)
                if number["exponent"] or not _AMBIGUOUS.fullmatch(digits):
                    if digits.count(last) == 1:
                        return "point" if last == "." else "comma"
                    # A mark that repeats, as in 1.234.567, groups thousands. So the other one is for decimals.
                    return "comma" if last == "." else "point"
                if ambiguity is None and (last == "," or not point_is_usual):
                    ambiguity = f"line {line}: the mark in {quoted(cell)} could be for decimals or for thousands"
    if ambiguity:
        raise ContentError(f"{ambiguity}; give {option} point or {option} comma")
    return "point"


def plain(cells: Sequence[str], mark: DecimalMark) -> list[float]:
    """The fast path, for a row of bare numbers and empty cells. Any other raises ValueError."""
    if mark == "comma":
        cells = [cell.translate(_SWAP_MARKS) for cell in cells]
    return [float(cell) if cell else math.nan for cell in cells]


def parse(cell: str, mark: DecimalMark, option: str) -> tuple[float, str | None]:
    """The number in a cell, NaN for a gap, and the unit that follows it."""
    if is_gap(cell):
        return math.nan, None
    if _INFINITY.fullmatch(cell.strip()):
        return math.inf, None
    number = _NUMBER.fullmatch(_bare(cell))
    if not number:
        raise ContentError(f"{quoted(cell)} is not a number; mend or empty the cell")
    digits = _SPACING.sub("", number["digits"].translate(_SWAP_MARKS) if mark == "comma" else number["digits"])
    if _GROUPED.fullmatch(digits):
        digits = digits.replace(",", "")
    try:
        return float(digits + (number["exponent"] or "")), number["unit"]
    except ValueError:
        raise ContentError(f"{quoted(cell)} is not a number with a decimal {mark}; mend it, or give {option}") from None


def _bare(cell: str) -> str:
    """Without padding, or the marks with which spreadsheets keep a number as text."""
    return cell.strip().lstrip("'=").strip('"').replace("−", "-")
