"""An amqtt broker inside the controller's process, for trials on one machine."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from typing import Any

from amqtt.broker import Broker
from amqtt.errors import BrokerError

from bandmarket_runtime.endpoints import Address
from bandmarket_runtime.tasks import at_most

_SHUTDOWN_SECONDS = 2.0


class _Broker(Broker):
    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        self._clients: dict[asyncio.StreamWriter, asyncio.Event] = {}

    async def stream_connected(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, listener_name: str
    ) -> None:
        self._clients[writer] = asyncio.Event()
        try:
            with contextlib.closing(writer), contextlib.suppress(OSError, BrokerError):
                await super().stream_connected(reader, writer, listener_name)
        finally:
            self._clients.pop(writer).set()

    async def shutdown(self) -> None:
        """Hang up first: amqtt 0.12 waits for ever on a client whose session is only just starting."""
        for server in self._servers.values():
            server.instance.close()
        await at_most(_SHUTDOWN_SECONDS, self._hang_up())
        await at_most(_SHUTDOWN_SECONDS, super().shutdown())

    async def _hang_up(self) -> None:
        while self._clients:
            for writer in self._clients:
                writer.close()
            await next(iter(self._clients.values())).wait()

    async def _publish_retained_messages_for_subscription(self, subscription: Any, session: Any) -> None:
        # amqtt 0.12 greets each new client with the retained messages of everyone's subscriptions.
        if any(subscriber is session for subscriber, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


@contextlib.asynccontextmanager
async def embedded_broker(address: Address) -> AsyncIterator[str]:
    """Serve on a loopback address, and yield the broker's URL."""
    with address.listen("broker.listen, the embedded broker; to use a running one, set broker.url") as trial:
        address = Address(address.host, trial.getsockname()[1])
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)  # it logs a traceback when a client vanishes
    broker = _Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": str(address)}},
            "timeout_disconnect_delay": 5,  # amqtt allows no grace past the keepalive otherwise
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()
    try:
        yield f"mqtt://{address}"
    finally:
        await broker.shutdown()
