import asyncio

import pytest

from controller import config, daemon
from controller.ledger import fencing, schema
from controller.ledger.database import LedgerError
from controller.ledger.fencing import DeposedError
from controller.ledger.store import Ledger
from controller.sources.recording import import_demand, record_demand
from tests.support.ledgers import FIRST, measured, only_postgresql, opened, stored_demand
from tests.support.machine import until, wait_for
from tests.support.pools import running_pool


async def test_a_deposed_writer_can_write_nothing(config_file, database, ledger):
    async with running_pool(config_file) as pool:
        reservation, old = await pool.play(), pool.leader.ledger.fence
    assert fencing.claim(database, "default", 60) > old

    deposed = Ledger(database, "default", old)
    for write in (
        lambda: deposed.commit(reservation),
        lambda: record_demand(deposed, [measured(0, acme=1)], peak=False),
        lambda: import_demand(deposed, [measured(0, acme=1)]),
        lambda: deposed.save_forecaster(FIRST.end, b"state"),
        lambda: deposed.prune(FIRST, FIRST.length, None),
        lambda: fencing.extend(database, "default", old, 60),
    ):
        with pytest.raises(DeposedError, match="another controller has taken over pool 'default'"):
            write()
    assert (len(ledger.summaries()), stored_demand(ledger), ledger.saved_forecaster()) == (1, [], None)


@only_postgresql
@pytest.mark.usefixtures("ledger")
def test_a_term_keeps_others_out_and_carries_on_if_nobody_took_over(database):
    fence = fencing.claim(database, "default", 60)
    assert fencing.claim(database, "default", 60) is None
    assert fencing.claim(database, "other", 60) is not None
    fencing.extend(database, "default", fence, 0)
    fencing.extend(database, "default", fence, 60)
    assert fencing.claim(database, "default", 60) is None


@only_postgresql
@pytest.mark.usefixtures("ledger")
def test_a_long_write_does_not_keep_its_leader_from_renewing(database):
    fence = fencing.claim(database, "default", 0)

    def demands():
        fencing.extend(database, "default", fence, 60)
        assert fencing.claim(database, "default", 60) is None
        yield measured(0, acme=1)

    ledger = Ledger(database, "default", fence)
    record_demand(ledger, demands(), peak=False)
    assert stored_demand(ledger) == [{"acme": 1}]


@only_postgresql
@pytest.mark.system  # a loaded machine could idle for too long before the pause
def test_a_writer_paused_inside_a_transaction_loses_it_to_the_takeover(ledger_url, database, ledger):
    def demands():
        yield measured(0, acme=1)
        successor = Ledger(database, "default", fencing.claim(database, "default", 60))
        record_demand(successor, [measured(0, acme=2)], peak=False)

    with opened(ledger_url, idle_seconds=0.5) as own:
        paused = Ledger(own, "default", fencing.claim(database, "default", 0))
        with pytest.raises(LedgerError) as refusal:
            record_demand(paused, demands(), peak=False)
    assert not isinstance(refusal.value, DeposedError)
    assert stored_demand(ledger) == [{"acme": 2}]


@pytest.mark.usefixtures("ledger")
def test_fencing_numbers_rise_again_in_a_ledger_that_has_forgotten_them(database):
    def claim_afresh():
        with database.writing() as connection:
            connection.execute(schema.leaders.delete())
        return fencing.claim(database, "default", 0)

    first = claim_afresh()
    assert wait_for(lambda: claim_afresh() > first)


@only_postgresql
async def test_a_controller_stopped_while_it_gives_up_the_lead_does_not_stand_by(config_file, database, monkeypatch):
    # The lead outlasts any stall, and the next renewal, which finds that it is lost, still comes soon.
    monkeypatch.setattr("controller.ledger.election._RENEWALS_PER_TERM", 1500)
    config_file.write_text(config_file.read_text().replace("[ledger]", '[ledger]\ntakeover = "5m"'))
    async with daemon.started(config.load(config_file)) as controller:
        running = asyncio.create_task(controller.run())
        leader = await until(lambda: controller.leader)
        await until(lambda: leader.gateway.connection.connected)
        with database.writing() as connection:
            connection.execute(schema.leaders.update().values(fence=leader.ledger.fence + 1))
        while not running.cancelling():  # noqa: ASYNC110 - every turn of the loop, so as not to miss the moment
            await asyncio.sleep(0)
        running.cancel()
        await asyncio.wait([running], timeout=20)
        assert running.cancelled()
