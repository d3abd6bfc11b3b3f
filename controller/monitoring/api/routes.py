"""The API, the metrics and the health checks. A snapshot is taken on the loop; long work goes to a thread."""

from collections.abc import Callable

import msgspec
from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from controller.billing.history import UnknownTenantError
from controller.ledger.client import FAILURES
from controller.ledger.store import Ledger
from controller.monitoring.api import network, periods, status, tenants
from controller.monitoring.api.access import Access
from controller.monitoring.api.documents import Document
from controller.monitoring.api.month import MonthCache
from controller.monitoring.api.requests import Parameters, RequestError
from controller.monitoring.metrics import Metrics
from controller.monitoring.snapshot import Snapshot
from controller.worker import Worker

LEDGER_SECONDS = 5.0
_TENANTS_SECONDS = 5.0
_DELIVERY_SECONDS = 1.0  # that a list of tenants or links waits for the ledger, before it goes without their outcome


class Routes:
    """The handlers. `access` decides who sees tenants' data; the imported modules make the documents."""

    def __init__(self, snapshot: Callable[[], Snapshot], metrics: Metrics, ledger: Ledger) -> None:
        self._snapshot = snapshot
        self._metrics = metrics
        self._ledger = ledger
        self._access = Access()
        self._month = MonthCache(ledger)
        # Each job has a worker to itself, so that a long read of one tenant's periods holds up nothing else.
        self._reading = Worker("reading the ledger")
        self._listing = Worker("listing tenants")
        self._reading_tenant = Worker("reading the tenant's periods")
        self._reading_delivery = Worker("reading the last delivery")
        self._reading_links = Worker("reading the links' last demand")
        self._exposing = Worker("writing out the metrics")

    def table(self) -> list[web.RouteDef]:
        return [
            web.get("/api/v1/status", self._status),
            web.get("/api/v1/periods", self._periods),
            web.get("/api/v1/links", self._links),
            web.get("/api/v1/tenants", self._tenants),
            # The id is a parameter, since clients and proxies rewrite a path that holds "/" or "..".
            web.get("/api/v1/tenant/periods", self._tenant_periods),
            web.get("/metrics", self._exposition),
            web.get("/healthz", self._health),
            web.get("/readyz", self._readiness),
        ]

    async def _status(self, request: web.Request) -> web.Response:
        trusted = not await self._refusal(request)
        Parameters(request)
        snapshot = self._snapshot()
        return _json(status.document(snapshot, reasons=trusted) | await self._month.document(snapshot, trusted=trusted))

    async def _periods(self, request: web.Request) -> web.Response:
        trusted = not await self._refusal(request)
        last = _last(Parameters(request, "last"))
        snapshot = self._snapshot()
        try:
            document = await self._reading.run(lambda: periods.of_pool(snapshot, self._ledger, last), LEDGER_SECONDS)
        except FAILURES as error:
            raise RequestError(503, str(error) if trusted else "the ledger cannot be read") from None
        return _json(document)

    async def _links(self, request: web.Request) -> web.Response:
        await self._require_access(request)
        Parameters(request)
        snapshot = self._snapshot()
        finished = await self._last_finished(snapshot, self._reading_links)
        return _json(network.listing(snapshot.config, snapshot.latest, finished[0] if finished else None))

    async def _tenants(self, request: web.Request) -> web.Response:
        await self._require_access(request)
        given = Parameters(request, "search", "sort", "order", "offset", "limit")
        query = tenants.Query(
            search=given.text("search"),
            sort=given.choice("sort", tenants.FIELDS),
            descending=given.choice("order", ("asc", "desc")) == "desc",
            offset=given.integer("offset", 0, 0, 10**9),
            limit=given.integer("limit", 100, 1, 1000),
        )
        snapshot = self._snapshot()
        finished = await self._last_finished(snapshot, self._reading_delivery)
        try:
            return _json(await self._listing.run(lambda: tenants.listing(snapshot, query, finished), _TENANTS_SECONDS))
        except TimeoutError as error:
            raise RequestError(503, str(error)) from None

    async def _tenant_periods(self, request: web.Request) -> web.Response:
        await self._require_access(request)
        given = Parameters(request, "id", "last")
        name, last = given.text("id"), _last(given)
        if not name:
            raise RequestError(400, "id must name a tenant")
        snapshot = self._snapshot()
        try:
            document = await self._reading_tenant.run(
                lambda: periods.of_tenant(snapshot, self._ledger, name, last), LEDGER_SECONDS
            )
        except UnknownTenantError as error:
            raise RequestError(404, str(error)) from None
        except FAILURES as error:
            raise RequestError(503, str(error)) from None
        return _json(document)

    async def _exposition(self, request: web.Request) -> web.Response:
        body = await self._exposing.run(self._metrics.exposing(tenants=not await self._refusal(request)), None)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def _health(self, _: web.Request) -> web.Response:
        return _health_check(self._snapshot().unhealthy)

    async def _readiness(self, _: web.Request) -> web.Response:
        return _health_check(self._snapshot().unready)

    async def _last_finished(self, snapshot: Snapshot, worker: Worker) -> tenants.Finished | None:
        try:
            return await worker.run(lambda: self._ledger.last_finished(snapshot.now), _DELIVERY_SECONDS)
        except FAILURES:  # the route for periods reports this
            return None

    async def _require_access(self, request: web.Request) -> None:
        refusal = await self._refusal(request)
        if refusal:
            raise refusal

    async def _refusal(self, request: web.Request) -> RequestError | None:
        return await self._access.refusal(request, self._snapshot().config.http)


def _last(given: Parameters) -> int:
    """How many periods to cover."""
    return given.integer("last", 144, 1, 5000)


def _json(document: Document) -> web.Response:
    """msgspec writes NaN as null."""
    return web.Response(body=msgspec.json.encode(document), content_type="application/json")


def _health_check(problems: list[str]) -> web.Response:
    return web.Response(status=503 if problems else 200, text="\n".join(problems or ["ok"]) + "\n")
