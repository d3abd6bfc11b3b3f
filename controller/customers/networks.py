"""A pool's links and its tenants' routes from CSV files, or one error that lists everything that is wrong with a file.

The links' file has a row for each link, and the routes' file a row for each tenant and link that it crosses. The checks
are those of the configuration. Each runs inside `_Sheet.blaming`, which turns its refusal into a fault of one cell.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from msgspec import structs

from bandmarket_protocol.topics import check_tenant_ids
from bandmarket_runtime.errors import ContentError, UserError, quoted
from controller.customers.cells import Cells, check_not_sums, refusal
from controller.customers.table import Faults, Layout, collecting_faults, read_table
from controller.model import settings
from controller.model.settings import Link, Pool, Portion, Tenant

_LINKS = Layout(
    types={"link" if field.name == "id" else field.name: field.type for field in structs.fields(Link)},
    required=("link",),
    example="link,capacity_mbps",
    rows_are="links",
    max_rows=settings.MAX_LINKS,
    settings="network",
    synonyms={"id": "link"},
)
_ROUTES = Layout(
    types={"tenant": str, "link": str, "share": Portion},
    required=("tenant", "link"),
    example="tenant,link,share",
    rows_are="rows",
    max_rows=1_000_000,
    settings="network",
    synonyms={"customer": "tenant"},
)
_DEFAULT_POOL = Pool()


def read_links(path: Path, pool: Pool = _DEFAULT_POOL, tables: Sequence[Link] = ()) -> tuple[Link, ...]:
    """The `[[link]]` tables, and after them the file's links."""
    links = list(tables)
    places = {link.id: "a [[link]] of the configuration" for link in tables}
    with collecting_faults(path) as faults:
        sheet = _Sheet(path, _LINKS, pool, faults)
        for line, values in sheet.rows():
            name = values.pop("link")
            with sheet.blaming(line, "link"):
                settings.check_link_id(name)
                check_not_sums(name, "give this link a [[link]]")
                if name in places:
                    raise ValueError(f"{quoted(name)} is also {places[name]}")
                places[name] = f"on line {line}"
                with sheet.blaming(line, "unit_cost"):
                    links.append(Link(id=name, **values))
    if not links:
        raise UserError(f"{path}: has no link below its header")
    return tuple(links)


def read_routes(
    path: Path, links: Sequence[Link], pool: Pool = _DEFAULT_POOL, tenants: Sequence[Tenant] | None = None
) -> dict[str, dict[str, float]]:
    """Each tenant's share on each of its links. If `tenants` are given, the file may name only those."""
    link_ids = dict.fromkeys(link.id for link in links)
    by_id = {name: tenant for tenant in tenants or () for name in (tenant.id, *tenant.previous_ids)}
    routes: dict[str, dict[str, float]] = {}
    lines: dict[tuple[str, str], int] = {}
    with collecting_faults(path) as faults:
        sheet = _Sheet(path, _ROUTES, pool, faults)
        for line, values in sheet.rows():
            tenant, link, share = values["tenant"], values["link"], values.get("share", 1.0)
            with sheet.blaming(line, "tenant"):
                check_tenant_ids([tenant])
                tenant = tenant if tenants is None else _routeless(tenant, by_id).id
            with sheet.blaming(line, "share"):
                settings.check_share(link, share)
            with sheet.blaming(line, "link"):
                settings.check_known(link, link_ids)
                first = lines.setdefault((tenant, link), line)
                if first != line:
                    raise ValueError(f"{quoted(link)} is in the route of {quoted(tenant)} on line {first} too")
                routes.setdefault(tenant, {})[link] = share
                settings.check_route_length(len(routes[tenant]))
    if not (routes or tenants):
        raise UserError(f"{path}: has no route below its header")
    return routes


def _routeless(name: str, by_id: dict[str, Tenant]) -> Tenant:
    """An unknown name is a fault: it may be misspelt, and then a tenant would lack one link of its route."""
    if name not in by_id:
        raise ValueError(f"{quoted(name)} is not a tenant of the pool")
    if by_id[name].route:
        raise ValueError(f"{quoted(name)} has a `route` of its own; give its route in one place only")
    return by_id[name]


class _Sheet:
    """A table that is being read, and the faults found in it so far."""

    def __init__(self, path: Path, layout: Layout, pool: Pool, faults: Faults) -> None:
        self._path, self._faults = path, faults
        self._table = read_table(path, layout, pool, faults)
        self._cells = Cells(self._table, pool)

    @contextmanager
    def blaming(self, line: int, key: str) -> Iterator[None]:
        """Note a ValueError as a fault of this cell, and go on."""
        try:
            yield
        except ContentError:  # there are too many faults
            raise
        except ValueError as error:
            self._add(line, key, str(error))

    def rows(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """The line and the sound values of each row whose required cells are sound."""
        layout = self._table.layout
        for line, texts in self._table.rows:
            values = {}
            for key, text in texts.items():
                with self.blaming(line, key):
                    value = self._cells.value(key, text)
                    if cause := refusal(value, layout.types[key], self._path):
                        raise ValueError(f"{cause}, not {quoted(text)}")
                    values[key] = value
            for key in layout.required:
                if key not in texts:
                    self._add(line, key, "is empty")
            if all(key in values for key in layout.required):
                yield line, values

    def _add(self, line: int, key: str, cause: str) -> None:
        self._faults.add(line, self._table.columns[key], key, cause)
