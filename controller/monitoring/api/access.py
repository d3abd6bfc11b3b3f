"""Who may see tenants' data.

    a token is   the listener is   tenants' data goes to
    configured   anywhere          requests that bear the token
    not          on loopback       requests whose Host is a loopback name
    not          elsewhere         nobody

The Host matters because any web page can point a name of its own at 127.0.0.1 (DNS rebinding).
"""

import hmac
import logging
from urllib.parse import urlsplit

from aiohttp import web

from bandmarket_runtime.endpoints import Address
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.logs import Outage
from controller.config import Http
from controller.monitoring.api.requests import RequestError
from controller.worker import Worker

_READ_SECONDS = 2.0

log = logging.getLogger(__name__)


class Access:
    """Owns the thread that reads the token, and knows whether that is failing."""

    def __init__(self) -> None:
        self._reader = Worker("reading it")
        self._outage = Outage(log, "the HTTP token")

    async def refusal(self, request: web.Request, settings: Http) -> RequestError | None:
        """Why this request gets only pool-level data, if it does. A wrong token gets nothing: that is raised."""
        if settings.token_file or settings.token_env:
            return await self._by_token(request.headers.get("Authorization", ""), settings)
        if not Address.parse(settings.listen).is_loopback:
            return RequestError(403, "the listener is not on loopback, so tenants' data needs http.token_file set")
        if not _names_loopback(request.headers.get("Host", "")):
            return RequestError(403, "tenants' data is served only to a loopback Host, unless http.token_file is set")
        return None

    async def _by_token(self, authorization: str, settings: Http) -> RequestError | None:
        scheme, _, offered = authorization.partition(" ")
        if scheme.lower() != "bearer":
            return RequestError(401, "tenants' data needs the bearer token")
        try:
            token = await self._reader.run(settings.token, _READ_SECONDS)  # each time, so that it can be rotated
        except (UserError, TimeoutError) as error:
            self._outage.failed(error)
            return RequestError(503, "the controller cannot read its token; its log says why")
        self._outage.worked()
        if not (token and hmac.compare_digest(_as_sent(offered), _as_sent(token))):
            raise RequestError(401, "the token is wrong")
        return None


def _as_sent(token: str) -> bytes:
    return token.encode(errors="surrogateescape").strip()


def _names_loopback(host: str) -> bool:
    try:
        return Address(urlsplit(f"//{host}").hostname or "", 0).is_loopback
    except ValueError:
        return False
