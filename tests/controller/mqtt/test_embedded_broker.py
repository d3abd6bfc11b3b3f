import asyncio
import contextlib

import pytest

from bandmarket_runtime.endpoints import Address
from controller.mqtt.embedded_broker import embedded_broker

CONNECT = b"\x10\x0d\0\4MQTT\4\2\0\0\0\1a"


@pytest.mark.parametrize("greeting", [CONNECT, b""], ids=["connecting", "silent"])
async def test_it_stops_and_hangs_up_at_whichever_point_a_new_client_has_reached(greeting):
    for turns in range(20):
        async with asyncio.timeout(20):
            async with embedded_broker(Address("127.0.0.1", 0)) as url:
                reader, writer = await asyncio.open_connection("127.0.0.1", url.rpartition(":")[2])
                writer.write(greeting)
                for _ in range(turns):
                    await asyncio.sleep(0)
            with contextlib.closing(writer), contextlib.suppress(ConnectionResetError):
                await reader.read()  # returns only once the broker has hung up; otherwise the timeout fails the test
