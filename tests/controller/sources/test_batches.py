import contextlib
import threading
from datetime import timedelta

import pytest

from bandmarket_protocol.messages import Usage
from bandmarket_shaper.samples import Known
from controller.ledger import schema
from controller.ledger.database import LedgerError
from controller.ledger.store import Ledger
from controller.sources.recording import ATTEMPTS
from tests.support.demands import shaper_sample
from tests.support.pools import running_pool, write_config


def report(pool, mbps, seconds=0):
    usage = Usage(at=pool.now + timedelta(seconds=seconds), tenants=["acme"], mbps=[mbps])
    return pool.leader.observer.take_report("acme", usage)


def stored(pool, period):
    [demand] = pool.leader.ledger.demand(period.length, period.start, period.end)
    return demand.onto(("acme",))


@pytest.mark.parametrize("fault", ["slow", "acknowledgement lost", "rolled back"])
async def test_a_write_that_fails_and_may_have_been_stored_counts_each_sample_once(tmp_path, monkeypatch, fault):
    transaction, released = Ledger.transaction, threading.Event()

    @contextlib.contextmanager
    def faulty(ledger):
        with transaction(ledger) as opened:
            yield opened
            if fault == "rolled back":
                raise LedgerError("the connection broke")
            if fault == "slow":
                released.wait(60)
        if fault == "acknowledgement lost":
            raise LedgerError("the connection broke")

    async with running_pool(write_config(tmp_path)) as pool:
        observer = pool.leader.observer
        for seconds, mbps in enumerate([100, 400]):
            report(pool, mbps, seconds)
            observer.take_shaper_sample(shaper_sample(("acme",), [mbps], [mbps], [Known.MEASURED]))
            with monkeypatch.context() as patch:
                if mbps == 100:
                    patch.setattr(Ledger, "transaction", faulty)
                    if fault == "slow":
                        patch.setattr(pool.leader.client, "_seconds", 0.2)
                await observer.store()
            assert pool.leader.client.outage.reason
            released.set()
        demand = stored(pool, pool.running)
    assert (demand.samples[0], demand.mean[0], demand.shaper.delivered[0]) == (2, 250, 250)


async def test_a_period_that_can_never_be_stored_does_not_block_later_ones(tmp_path, caplog):
    async with running_pool(write_config(tmp_path)) as pool:
        report(pool, 100)
        await pool.leader.observer.store()
        with pool.leader.ledger.database.writing("damage") as connection:
            connection.execute(schema.demand.update().values(columns=b"bad"))
        report(pool, 100, 1)
        pool.now += pool.running.length
        report(pool, 400)
        for _ in range(ATTEMPTS + 1):
            await pool.leader.observer.store()
            pool.leader.client.outage.worked()  # as each cycle's commit does
        assert stored(pool, pool.running).mean[0] == 400
        assert f"gave up storing samples of {pool.running.shifted(-1)}" in caplog.text


async def test_nothing_is_given_up_while_the_ledger_is_away(tmp_path, monkeypatch):
    def away(_):
        raise LedgerError("away")

    async with running_pool(write_config(tmp_path)) as pool:
        with monkeypatch.context() as patch:
            patch.setattr(Ledger, "transaction", away)
            for seconds in range(3 * ATTEMPTS):
                report(pool, 100, seconds)
                await pool.leader.observer.store()
        await pool.leader.observer.store()
        assert stored(pool, pool.running).samples[0] == 3 * ATTEMPTS


async def test_a_stored_report_that_is_sent_again_after_a_restart_counts_once(tmp_path):
    path = write_config(tmp_path)
    async with running_pool(path) as pool:
        report(pool, 100)
    async with running_pool(path) as pool:
        assert (report(pool, 100), report(pool, 400, 1)) == ("late", None)
        await pool.leader.observer.store()
        assert stored(pool, pool.running).mean[0] == 250
