"""The status page: the files in `static`, read once and served as they are."""

from collections.abc import Iterator
from importlib import resources

from aiohttp import web
from aiohttp.typedefs import Handler

# Only our own files run, and no string can become markup.
CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self';"
    " base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def routes() -> Iterator[web.RouteDef]:
    for file in resources.files("controller.monitoring").joinpath("static").iterdir():
        if content_type := _TYPES.get(file.name.rpartition(".")[2]):
            path = "/" if file.name == "index.html" else f"/static/{file.name}"
            yield web.get(path, _sending(file.read_bytes(), content_type))


def _sending(body: bytes, content_type: str) -> Handler:
    async def send(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return send
