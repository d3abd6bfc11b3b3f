"""The customer list as tenants, or one error that lists everything that is wrong with it.

Each row is converted just as a `[[tenant]]` table is, so the two take the same keys and obey the same rules. The rows
are then checked together, for an id, a previous id or a prefix that two of them claim. A row with a faulty cell takes
part with its other cells, so that mending one fault does not uncover the next.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from msgspec import structs

from bandmarket_protocol.topics import check_tenant_ids
from bandmarket_runtime import config
from bandmarket_runtime.errors import UserError, quoted
from bandmarket_shaper.interface import prefix_faults
from controller.customers.cells import Cells, check_not_sums, refusal
from controller.customers.table import Faults, Layout, Table, collecting_faults, read_table
from controller.model.roster import rename_faults
from controller.model.settings import Pool, Tenant, check_known

CUSTOMERS = Layout(
    types={field.encode_name: field.type for field in structs.fields(Tenant)},
    required=("id",),
    example="id,agent,expected_mbps",
    rows_are="customers",
    max_rows=200_000,
    settings="tenants",
)

_UNREAD = {"id": "unread"}  # stands in for an id that is at fault, so that the rest of its row is still checked

Row = tuple[int, dict[str, Any]]
"""A line, and the values of those of its cells that could be read."""


def read_tenants(
    path: Path, pool: Pool, tables: Sequence[Tenant], *, shaped: bool, links: Collection[str] = ()
) -> tuple[Tenant, ...]:
    """The `[[tenant]]` tables, and after them the file's customers. `shaped` says that HTB needs their prefixes."""
    with collecting_faults(path) as faults:
        table = read_table(path, CUSTOMERS, pool, faults)
        tenants, rows = _read_rows(table, Cells(table, pool), path, faults)
        for line, key, cause in chain(_faults_between(rows, table, tables, shaped), _route_faults(rows, links)):
            faults.add(line, table.columns.get(key, table.columns["id"]), key, cause)
    if not (tables or tenants):
        raise UserError(f"{path}: has no customer below its header")
    return (*tables, *tenants)


def _read_rows(table: Table, cells: Cells, path: Path, faults: Faults) -> tuple[list[Tenant], list[Row]]:
    tenants, rows = [], []
    for line, texts in table.rows:
        values: dict[str, Any] = {}
        causes = {} if "id" in texts else {"id": "is empty"}
        for key, text in texts.items():
            try:
                values[key] = cells.value(key, text)
                if key == "id":
                    _check_id(text)
            except ValueError as error:
                values.pop(key, None)
                causes[key] = str(error).removeprefix(f"{key}: ")
        try:
            tenants.append(config.convert(_UNREAD | values, Tenant, path))
        except UserError:
            causes |= _explain(values, causes, path)
        for key, cause in causes.items():
            faults.add(line, table.columns.get(key, table.columns["id"]), key, cause)
        rows.append((line, {key: value for key, value in values.items() if key not in causes}))
    return tenants, rows


def _check_id(text: str) -> None:
    check_tenant_ids([text])
    check_not_sums(text, "give this customer a [[tenant]]")


def _explain(values: dict[str, Any], known: dict[str, str], path: Path) -> dict[str, str]:
    """Why a row is no `Tenant`, by key. The conversion stops at its first fault, so each cell is tried alone."""
    causes = {}
    for key, value in values.items():
        if cause := refusal(value, CUSTOMERS.types[key], path):
            causes[key] = f"{cause}, not {quoted(str(value))}"
    sound = _UNREAD | {key: value for key, value in values.items() if key not in causes}
    # What is left concerns several cells. The agent's name is tried apart, since it would hide or be hidden by those.
    naming = {key: sound[key] for key in ("id", "agent") if key in sound}
    if "agent" not in known and (cause := refusal(naming, Tenant, path)):
        causes["agent"] = f"{cause}. Under `agent`, write its agent's name, or no if it has none"
    if cause := refusal(sound | {"agent": False if sound.get("agent") is False else "any"}, Tenant, path):
        causes[next((key for key in sound if re.search(rf"\b{key}\b", cause)), "id")] = cause
    return causes


def _route_faults(rows: list[Row], links: Collection[str]) -> Iterator[tuple[int, str, str]]:
    for line, values in rows:
        try:
            for link in values.get("route", ()):
                check_known(link, links)
        except ValueError as error:
            yield line, "route", str(error)


def _faults_between(
    rows: list[Row], table: Table, tables: Sequence[Tenant], shaped: bool
) -> Iterator[tuple[int, str, str]]:
    """What rows get wrong together, as line, key and cause. Rows with other faults take part too."""
    previous_ids = {tenant.id: tenant.previous_ids for tenant in tables}
    prefixes = {tenant.id: tenant.prefixes for tenant in tables}
    lines: dict[str, int] = {}
    for (line, values), (_, texts) in zip(rows, table.rows, strict=True):
        name = values.get("id")
        if name in previous_ids:
            other = f"on line {lines[name]}" if name in lines else "a [[tenant]] of the configuration"
            yield line, "id", f"{quoted(name)} is also {other}"
        elif name:
            lines[name], previous_ids[name] = line, values.get("previous_ids", ())
            if "prefixes" in values or "prefixes" not in texts:  # else the cell is at fault already
                prefixes[name] = values.get("prefixes", ())
    for key, found in (
        ("previous_ids", rename_faults(previous_ids)),
        ("prefixes", prefix_faults(prefixes) if shaped else ()),
    ):
        for names, cause in found:
            # The tables alone have been checked, so a row is always among those concerned.
            yield next(lines[name] for name in names if name in lines), key, cause
