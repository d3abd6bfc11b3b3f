"""Sites to test. A module's tests share one event loop, so that those of the page can share a browser."""

import contextlib
import dataclasses
import socket
import sqlite3

import aiohttp
import numpy as np
import pytest
import pytest_asyncio

from controller.model.demand import Demand
from controller.monitoring import documents, server
from controller.monitoring.metrics import Metrics
from controller.sources.recording import record_demand
from tests.support.ledgers import shaped
from tests.support.pools import Pool, patient_config


@pytest.fixture(autouse=True)
def patient_api(monkeypatch):
    """The API leaves out what its threads do not deliver in time. A busy machine must not bring that about."""
    for limit in ("_LEDGER_SECONDS", "_TENANTS_SECONDS", "_DELIVERY_SECONDS", "_TOKEN_SECONDS"):
        monkeypatch.setattr(server, limit, 60)
    monkeypatch.setattr(documents, "_MONTH_SECONDS", 60)


class Site(Pool):
    """A real controller, seen over HTTP."""

    async def open(self, folder, **settings):
        self.session = await self._stack.enter_async_context(aiohttp.ClientSession())
        await self.start(patient_config(folder, **settings))
        self.url = f"http://{self.controller.address}"
        return self

    async def disguise(self, **changes):
        """Move to a second listener on 127.0.0.1, whose snapshots differ by `changes`. Returns its stack."""
        controller, stack = self.controller, await self._stack.enter_async_context(contextlib.AsyncExitStack())
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.url = f"http://127.0.0.1:{listener.getsockname()[1]}"

        def snapshot():
            return dataclasses.replace(controller.snapshot(), **changes)

        await stack.enter_async_context(
            server.serving(listener, snapshot, Metrics("default", snapshot), controller.ledger)
        )
        return stack

    async def get(self, path, **headers):
        async with self.session.get(self.url + path, headers=headers) as response:
            is_json = response.content_type == "application/json"
            return response.status, await (response.json() if is_json else response.text())

    async def api(self, route, **headers):
        status, document = await self.get(f"/api/v1/{route}", **headers)
        assert status == 200, document
        return document

    async def play_measured(self, load):
        """Play a period in which the guaranteed demand is `load` times the reservation."""
        reservation = await self.play()
        mbps = np.full(
            len(reservation.tenants), load * reservation.summary.total.reserved_mbps / reservation.portions.sum()
        )
        record_demand(
            self.controller.ledger, [Demand.measured(self.running, reservation.tenants, mbps, mbps)], peak=False
        )

    async def play_shaped(self, tenants, **options):
        """Play a period in which each of these tenants has (demand, delivered)."""
        await self.play()
        record_demand(self.controller.ledger, [shaped(self.running, tenants, **options)], peak=False)

    def miss(self, periods):
        self.now = self.running.shifted(periods).start

    @contextlib.contextmanager
    def broken_ledger(self):
        with contextlib.closing(sqlite3.connect(self.controller.ledger.database.file)) as connection:
            connection.execute("ALTER TABLE reservations RENAME TO mislaid")
            yield
            connection.execute("ALTER TABLE mislaid RENAME TO reservations")


@pytest_asyncio.fixture(loop_scope="module")
async def open_site(tmp_path):
    async with contextlib.AsyncExitStack() as stack:
        yield lambda **settings: Site(stack).open(tmp_path, **settings)


@pytest_asyncio.fixture(loop_scope="module")
async def site(open_site):
    return await open_site()


@pytest_asyncio.fixture(loop_scope="module")
async def guarded(open_site, tmp_path):
    """A site whose token is `sésame`."""
    (tmp_path / "token").write_text("sésame\n", "utf-8")
    return await open_site(extra=f'[http]\nlisten = "127.0.0.1:0"\ntoken_file = "{tmp_path / "token"}"\n')
