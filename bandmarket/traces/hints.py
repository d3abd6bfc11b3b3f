"""What the user says about a file that cannot speak for itself."""

from dataclasses import dataclass
from typing import Literal

DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]


@dataclass(frozen=True, kw_only=True)
class Hints:
    """Each field is the command-line option of the same name."""

    unit: str | None = None
    columns: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    timezone: str | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
