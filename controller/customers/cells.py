"""A cell as the value that its key would have in TOML.

How a cell is read follows from its key's type, so a new key needs nothing here. A key is taken for money if
its name has one of `_MONEY_WORDS`, for bandwidth if it ends in `_mbps`, and for a share if it cannot exceed 1.

1,234 could be a decimal or a thousand. So the decimal mark is chosen once for the whole table: by the pool's setting,
or else by the first number that shows it. If none does, such a cell is a fault.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from msgspec import inspect

from bandmarket_runtime import config
from bandmarket_runtime.errors import ContentError, UserError, quoted
from bandmarket_shaper.interface import parse_prefix
from controller.customers.table import Table
from controller.files import numbers
from controller.files.numbers import DecimalMark
from controller.model.settings import Pool, check_once_each, check_share

_MONEY_WORDS = {"price", "fee", "budget", "charge", "cost", "credit"}

# Spreadsheets write TRUE and FALSE in their user's language.
_YES = {"yes", "y", "true", "1", "ja", "wahr", "waar", "oui", "vrai", "sí", "si", "sim", "verdadero", "vero"}
_NO = {"no", "n", "false", "0", "none", "nein", "falsch", "nee", "onwaar", "non", "faux", "não", "falso"}

# The currencies that each sign can stand for.
_SIGNS = {
    "$": "USD CAD AUD NZD SGD HKD TWD MXN ARS CLP COP UYU",
    "US$": "USD",
    "R$": "BRL",
    "€": "EUR",
    "£": "GBP EGP",
    "¥": "JPY CNY",
    "￥": "JPY CNY",
    "₹": "INR",
    "₩": "KRW",
    "₽": "RUB",
    "₴": "UAH",
    "₺": "TRY",
    "₪": "ILS",
    "₦": "NGN",
    "₱": "PHP",
    "₫": "VND",
    "฿": "THB",
    "R": "ZAR",
    "Rp": "IDR",
    "kr": "SEK NOK DKK ISK",
    "kr.": "DKK ISK",
    "zł": "PLN",
    "Kč": "CZK",
    "Ft": "HUF",
    "Fr.": "CHF",
}
_SIGN = "|".join(["[A-Z]{3}", *map(re.escape, sorted(_SIGNS, key=len, reverse=True))])
_SIGN_AT_AN_END = re.compile(rf"^(?:{_SIGN})|(?:{_SIGN})$")
_LONGEST_NUMBER = 100

# A row of sums would otherwise be billed as the largest customer.
_SUMS = re.compile(r"((grand |sub-?)?totals?|sum|summe|gesamt):?", re.IGNORECASE)
_BETWEEN_LINKS = re.compile(r"[;|\n]|(?<!\d),|,(?!\d)")  # a comma between digits is a decimal mark
_SHARE = inspect.FloatType(le=1)


class Cells:
    """Reads the cells of one table, all with the same decimal mark."""

    def __init__(self, table: Table, pool: Pool) -> None:
        self._currency = pool.currency
        self._decimal_key = f"pool.{table.layout.settings}_decimal"
        self._types = {key: _types_of(table.layout.types[key]) for key in table.columns}
        self._number_types = {
            key: kind
            for key, types in self._types.items()
            for kind in types.values()
            if isinstance(kind, inspect.FloatType | inspect.IntType)
        }
        # Semicolons are what spreadsheets write where the comma is the decimal mark.
        self._point_is_usual = table.delimiter != ";"
        self._mark = table.layout.decimal(pool) or self._mark_of(list(self._numbers_in(table)))

    def value(self, key: str, cell: str) -> object:
        """Raises ValueError, with the cause. The value is still to be checked against the key's type and bounds."""
        types, word = self._types[key], cell.casefold()
        if inspect.BoolType in types and (word in _YES or word in _NO):
            return word in _YES
        if key in self._number_types:
            return self._number(key, self._number_types[key], cell)
        if key == "route":
            return self._route(cell)
        if inspect.VarTupleType in types or inspect.ListType in types:
            return _prefixes(cell) if key == "prefixes" else _names(cell)
        return _name(cell)

    def _numbers_in(self, table: Table) -> Iterator[str]:
        for _, cells in table.rows:
            for key, cell in cells.items():
                if key in self._number_types:
                    yield cell
                elif key == "route":
                    yield from (share for _, share in _hops(cell) if share)

    def _mark_of(self, cells: list[str]) -> DecimalMark | None:
        """None if only cells like 1,234 have a mark, so that it could be for decimals or for thousands."""
        bare = (_SIGN_AT_AN_END.sub("", cell[:_LONGEST_NUMBER]) for cell in cells)
        try:
            return numbers.decimal_mark(((0, [cell]) for cell in bare), self._point_is_usual, self._decimal_key)
        except ContentError:
            return None

    def _route(self, cell: str) -> dict[str, float]:
        """From `uplink; east=50%; west=50%`."""
        hops = _hops(cell)
        check_once_each((link for link, _ in hops), "in the route")
        route = {_name(link): 1.0 if share is None else self._number("share", _SHARE, share) for link, share in hops}
        for link, share in route.items():
            check_share(link, share)
        return route

    def _number(self, key: str, kind: inspect.FloatType | inspect.IntType, cell: str) -> float:
        if len(cell) > _LONGEST_NUMBER:
            raise ValueError(f"{quoted(cell)} is too long for a number")
        bare = cell if _MONEY_WORDS.isdisjoint(key.split("_")) else self._without_currency(cell)
        if not numbers.is_number(bare):
            raise ValueError(f"{quoted(cell)} is not a number; for the default, leave the cell empty")
        mark = self._mark or self._mark_of([cell])
        if mark is None:
            raise ValueError(
                f"the mark in {quoted(cell)} could be for decimals or for thousands;"
                f' set {self._decimal_key} to "point" or "comma", whichever the file has for decimals'
            )
        number, unit = numbers.parse(bare, mark, self._decimal_key)
        if not math.isfinite(number):
            raise ValueError(f"{quoted(cell)} is not a finite number; for no limit, leave the cell empty")
        is_share = kind.le == 1
        if unit == "%" and is_share:
            return number / 100
        if unit and not (key.endswith("_mbps") and unit in ("Mbit/s", "Mbps", "mbps", "Mb/s")):
            raise ValueError(f"{quoted(cell)} has a unit that does not suit this column; write the number alone")
        if is_share and 1 < number <= 100:
            raise ValueError(f"{quoted(cell)} is above 1; for a percentage, write {number:g}%")
        return int(number) if isinstance(kind, inspect.IntType) and number.is_integer() else number

    def _without_currency(self, cell: str) -> str:
        for sign in _SIGN_AT_AN_END.findall(cell):
            if self._currency and self._currency not in _SIGNS.get(sign, sign).split():
                raise ValueError(f"{quoted(cell)} is not in the pool's currency, {self._currency}")
        return _SIGN_AT_AN_END.sub("", cell).strip()


def refusal(value: object, kind: Any, path: Path) -> str | None:
    """Why a value is not of this type, or outside its bounds."""
    try:
        config.convert(value, kind, path)
    except UserError as error:
        return str(error).removeprefix(f"{path}: ")
    return None


def check_not_sums(name: str, otherwise: str) -> None:
    if _SUMS.fullmatch(name):
        raise ValueError(f"{quoted(name)} looks like a row of sums; remove it, or {otherwise}")


def _types_of(annotation: Any) -> dict[type, inspect.Type]:
    """The types that a key takes, by their kind."""
    info = inspect.type_info(annotation)
    return {type(member): member for member in (info.types if isinstance(info, inspect.UnionType) else [info])}


def _hops(route: str) -> list[tuple[str, str | None]]:
    """Each link, and its share if one is written."""
    hops = (hop.partition("=") for hop in _BETWEEN_LINKS.split(route) if hop.strip())
    return [(link.strip(), share.strip() if equals else None) for link, equals, share in hops]


def _prefixes(cell: str) -> list[str]:
    prefixes = re.findall(r"[^\s,;|]+", cell)
    for prefix in prefixes:
        parse_prefix(prefix)
    return prefixes


def _names(cell: str) -> list[str]:
    """A name may have spaces and commas in it, as "Acme, Inc." has."""
    names = re.split(r"[;|\n]", cell)
    if len(names) == 1 and "," in cell:
        raise ValueError(f"{quoted(cell)} could be one name or several; put ; between several, or after a single one")
    return [_name(name.strip()) for name in names if name.strip()]


def _name(cell: str) -> str:
    if re.fullmatch(r"\d([.,]\d+)?E\+\d\d|#(N/A|[A-Z/0]+[!?])", cell):
        raise ValueError(f"{quoted(cell)} is a spreadsheet's rounding or error, not a name; format the column as text")
    return cell
