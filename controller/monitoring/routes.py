"""The API, the metrics and the probes. A snapshot is taken on the loop; long work on it goes to a thread."""

from collections.abc import Callable

import msgspec
from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from controller.ledger.database import LedgerError
from controller.ledger.store import Ledger
from controller.monitoring import pool, tenants
from controller.monitoring.access import Access
from controller.monitoring.metrics import Metrics
from controller.monitoring.requests import Parameters, RequestError
from controller.monitoring.snapshot import Snapshot
from controller.worker import Worker

LEDGER_SECONDS = 5.0
_TENANTS_SECONDS = 5.0


class Routes:
    """The handlers. `access` decides who sees tenants' data; `pool` and `tenants` make the documents."""

    def __init__(self, snapshot: Callable[[], Snapshot], metrics: Metrics, ledger: Ledger) -> None:
        self._snapshot = snapshot
        self._metrics = metrics
        self._ledger = ledger
        self._access = Access()
        self._reading, self._listing = Worker("reading the ledger"), Worker("listing tenants")

    def table(self) -> list[web.RouteDef]:
        return [
            web.get("/api/v1/status", self._status),
            web.get("/api/v1/periods", self._periods),
            web.get("/api/v1/tenants", self._tenants),
            web.get("/metrics", self._exposition),
            web.get("/healthz", self._health),
            web.get("/readyz", self._readiness),
        ]

    async def _status(self, request: web.Request) -> web.Response:
        trusted = not await self._refusal(request)
        Parameters(request)
        return _json(pool.status(self._snapshot(), reasons=trusted))

    async def _periods(self, request: web.Request) -> web.Response:
        trusted = not await self._refusal(request)
        last = Parameters(request, "last").integer("last", 144, 1, 5000)
        snapshot = self._snapshot()
        try:
            return _json(await self._reading.run(lambda: pool.periods(snapshot, self._ledger, last), LEDGER_SECONDS))
        except (LedgerError, TimeoutError) as error:
            raise RequestError(503, str(error) if trusted else "the ledger cannot be read") from None

    async def _tenants(self, request: web.Request) -> web.Response:
        if refusal := await self._refusal(request):
            raise refusal
        given = Parameters(request, "search", "sort", "order", "offset", "limit")
        query = tenants.Query(
            search=given.text("search"),
            sort=given.choice("sort", tenants.FIELDS),
            descending=given.choice("order", ("asc", "desc")) == "desc",
            offset=given.integer("offset", 0, 0, 10**9),
            limit=given.integer("limit", 100, 1, 1000),
        )
        snapshot = self._snapshot()
        try:
            return _json(await self._listing.run(lambda: tenants.listing(snapshot, query), _TENANTS_SECONDS))
        except TimeoutError as error:
            raise RequestError(503, str(error)) from None

    async def _exposition(self, request: web.Request) -> web.Response:
        body = self._metrics.exposition(tenants=not await self._refusal(request))
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def _health(self, _: web.Request) -> web.Response:
        return _probe(self._snapshot().unhealthy)

    async def _readiness(self, _: web.Request) -> web.Response:
        return _probe(self._snapshot().unready)

    async def _refusal(self, request: web.Request) -> RequestError | None:
        return await self._access.refusal(request, self._snapshot().config.http)


def _json(document: pool.Document) -> web.Response:
    """msgspec writes NaN as null."""
    return web.Response(body=msgspec.json.encode(document), content_type="application/json")


def _probe(problems: list[str]) -> web.Response:
    return web.Response(status=503 if problems else 200, text="\n".join(problems or ["ok"]) + "\n")
