"""The HTTP listener: the read-only API, the metrics, the health checks and the status page.

A handler asks `_Access` what the request may see, reads its parameters, and takes a snapshot of the controller.
`documents` or `tenant_list` then makes plain dicts and lists of that, and `_json` alone turns those into text. The
listener shares its event loop with the rounds, so whatever reads the ledger or walks all tenants goes to a thread.

Anyone may see the pool as a whole. Who sees tenants' data depends on the configuration:

    a token is   the listener is   tenants' data goes to
    configured   anywhere          requests that bear the token
    not          on loopback       requests whose Host is a loopback name
    not          elsewhere         nobody

The Host matters because any web page can point a name of its own at 127.0.0.1 (DNS rebinding).
"""

import contextlib
import hmac
import logging
import socket
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from importlib import resources
from urllib.parse import urlsplit

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from bandmarket_runtime.endpoints import Address
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.logs import Outage
from controller.billing.history import UnknownTenantError
from controller.config import Http
from controller.ledger.client import FAILURES
from controller.ledger.store import Ledger
from controller.monitoring import documents, tenant_list
from controller.monitoring.metrics import Metrics
from controller.monitoring.snapshot import Snapshot
from controller.worker import Worker

_LEDGER_SECONDS = 5.0
_TENANTS_SECONDS = 5.0
_DELIVERY_SECONDS = 1.0  # that a list of tenants or links waits for the ledger, before it goes without their outcome
_TOKEN_SECONDS = 2.0

_HEADERS = {
    "Cache-Control": "no-store",
    # Only our own files run, and no string can become markup.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self';"
        " base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_CONTENT_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}

log = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def serving(
    listener: socket.socket, snapshot: Callable[[], Snapshot], metrics: Metrics, ledger: Ledger
) -> AsyncIterator[None]:
    """Answer requests on that socket for as long as the block lasts."""
    app = web.Application(middlewares=[_explain_errors])
    app.on_response_prepare.append(_add_headers)
    app.add_routes([*_page_routes(), *_Routes(snapshot, metrics, ledger).table()])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        await runner.cleanup()


class _RequestError(Exception):
    """Why a request is not served. The message is sent to whoever asked."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class _Parameters:
    """A request's query string, read strictly: what is not understood is a 400 that says why.

    Making one refuses a parameter that is repeated, or not among the `known`.
    """

    def __init__(self, request: web.Request, *known: str) -> None:
        self._query = request.query
        for name in self._query:
            if name not in known:
                raise _RequestError(400, f"unknown parameter {name!r}; this route takes {', '.join(known) or 'none'}")
            if len(self._query.getall(name)) > 1:
                raise _RequestError(400, f"{name} is given more than once")

    def text(self, name: str) -> str:
        return self._query.get(name, "")

    def integer(self, name: str, default: int, lowest: int, highest: int) -> int:
        text = self._query.get(name, str(default))
        if not (text.isascii() and text.isdecimal() and len(text) < 20 and lowest <= int(text) <= highest):
            raise _RequestError(400, f"{name} must be a whole number from {lowest} to {highest}")
        return int(text)

    def choice(self, name: str, choices: Sequence[str]) -> str:
        """The first choice is the default."""
        text = self._query.get(name, choices[0])
        if text not in choices:
            raise _RequestError(400, f"{name} must be one of {', '.join(choices)}")
        return text


class _Routes:
    """The handlers of everything but the page, and the threads that they work on."""

    def __init__(self, snapshot: Callable[[], Snapshot], metrics: Metrics, ledger: Ledger) -> None:
        self._snapshot = snapshot
        self._metrics = metrics
        self._ledger = ledger
        self._access = _Access()
        self._month = documents.MonthCache(ledger)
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
        _Parameters(request)  # refuses any
        snapshot = self._snapshot()
        status = documents.of_status(snapshot, reasons=trusted)
        return _json(status | await self._month.document(snapshot, trusted=trusted))

    async def _periods(self, request: web.Request) -> web.Response:
        trusted = not await self._refusal(request)
        last = _last(_Parameters(request, "last"))
        snapshot = self._snapshot()
        try:
            document = await self._reading.run(
                lambda: documents.of_periods(snapshot, self._ledger, last), _LEDGER_SECONDS
            )
        except FAILURES as error:
            raise _RequestError(503, str(error) if trusted else "the ledger cannot be read") from None
        return _json(document)

    async def _links(self, request: web.Request) -> web.Response:
        await self._require_access(request)
        _Parameters(request)  # refuses any
        snapshot = self._snapshot()
        finished = await self._last_finished(snapshot, self._reading_links)
        return _json(documents.of_links(snapshot.config, snapshot.latest, finished[0] if finished else None))

    async def _tenants(self, request: web.Request) -> web.Response:
        await self._require_access(request)
        given = _Parameters(request, "search", "sort", "order", "offset", "limit")
        query = tenant_list.Query(
            search=given.text("search"),
            sort=given.choice("sort", tenant_list.FIELDS),
            descending=given.choice("order", ("asc", "desc")) == "desc",
            offset=given.integer("offset", 0, 0, 10**9),
            limit=given.integer("limit", 100, 1, 1000),
        )
        snapshot = self._snapshot()
        finished = await self._last_finished(snapshot, self._reading_delivery)
        try:
            document = await self._listing.run(lambda: tenant_list.listing(snapshot, query, finished), _TENANTS_SECONDS)
        except TimeoutError as error:
            raise _RequestError(503, str(error)) from None
        return _json(document)

    async def _tenant_periods(self, request: web.Request) -> web.Response:
        await self._require_access(request)
        given = _Parameters(request, "id", "last")
        name, last = given.text("id"), _last(given)
        if not name:
            raise _RequestError(400, "id must name a tenant")
        snapshot = self._snapshot()
        try:
            document = await self._reading_tenant.run(
                lambda: documents.of_tenant(snapshot, self._ledger, name, last), _LEDGER_SECONDS
            )
        except UnknownTenantError as error:
            raise _RequestError(404, str(error)) from None
        except FAILURES as error:
            raise _RequestError(503, str(error)) from None
        return _json(document)

    async def _exposition(self, request: web.Request) -> web.Response:
        body = await self._exposing.run(self._metrics.exposing(tenants=not await self._refusal(request)), None)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def _health(self, _: web.Request) -> web.Response:
        return _health_check(self._snapshot().unhealthy)

    async def _readiness(self, _: web.Request) -> web.Response:
        return _health_check(self._snapshot().unready)

    async def _last_finished(self, snapshot: Snapshot, worker: Worker) -> tenant_list.Finished | None:
        try:
            return await worker.run(lambda: self._ledger.last_finished(snapshot.now), _DELIVERY_SECONDS)
        except FAILURES:  # the route for periods reports this
            return None

    async def _require_access(self, request: web.Request) -> None:
        refusal = await self._refusal(request)
        if refusal:
            raise refusal

    async def _refusal(self, request: web.Request) -> _RequestError | None:
        return await self._access.refusal(request, self._snapshot().config.http)


def _last(given: _Parameters) -> int:
    """How many periods to cover."""
    return given.integer("last", 144, 1, 5000)


def _json(document: documents.Document, status: int = 200) -> web.Response:
    """Every document leaves through here. NaN and infinity, which JSON lacks, become null."""
    return web.Response(status=status, body=msgspec.json.encode(document), content_type="application/json")


def _health_check(problems: list[str]) -> web.Response:
    return web.Response(status=503 if problems else 200, text="\n".join(problems or ["ok"]) + "\n")


@web.middleware
async def _explain_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except _RequestError as error:
        response = _json({"error": str(error)}, error.status)
        if error.status == 401:
            response.headers["WWW-Authenticate"] = 'Bearer realm="bandmarket"'
        return response


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


class _Access:
    """Decides who sees tenants' data. Owns the thread that reads the token, and knows whether that is failing."""

    def __init__(self) -> None:
        self._reader = Worker("reading it")
        self._outage = Outage(log, "the HTTP token")

    async def refusal(self, request: web.Request, settings: Http) -> _RequestError | None:
        """Why this request gets only pool-level data, if it does. A wrong token gets nothing: that is raised."""
        if settings.token_file or settings.token_env:
            return await self._by_token(request.headers.get("Authorization", ""), settings)
        if not Address.parse(settings.listen).is_loopback:
            return _RequestError(403, "the listener is not on loopback, so tenants' data needs http.token_file set")
        if not _names_loopback(request.headers.get("Host", "")):
            return _RequestError(403, "tenants' data is served only to a loopback Host, unless http.token_file is set")
        return None

    async def _by_token(self, authorization: str, settings: Http) -> _RequestError | None:
        scheme, _, offered = authorization.partition(" ")
        if scheme.lower() != "bearer":
            return _RequestError(401, "tenants' data needs the bearer token")
        try:
            token = await self._reader.run(settings.token, _TOKEN_SECONDS)  # each time, so that it can be rotated
        except (UserError, TimeoutError) as error:
            self._outage.failed(error)
            return _RequestError(503, "the controller cannot read its token; its log says why")
        self._outage.worked()
        if not (token and hmac.compare_digest(_as_sent(offered), _as_sent(token))):
            raise _RequestError(401, "the token is wrong")
        return None


def _as_sent(token: str) -> bytes:
    return token.encode(errors="surrogateescape").strip()


def _names_loopback(host: str) -> bool:
    try:
        return Address(urlsplit(f"//{host}").hostname or "", 0).is_loopback
    except ValueError:
        return False


def _page_routes() -> Iterator[web.RouteDef]:
    """The files in `static`, read once and served as they are."""
    for file in resources.files("controller.monitoring").joinpath("static").iterdir():
        if content_type := _CONTENT_TYPES.get(file.name.rpartition(".")[2]):
            path = "/" if file.name == "index.html" else f"/static/{file.name}"
            yield web.get(path, _sending(file.read_bytes(), content_type))


def _sending(body: bytes, content_type: str) -> Handler:
    async def send(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return send
