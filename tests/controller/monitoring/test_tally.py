import pytest

from bandmarket_runtime.arrays import BYTES_PER_MBIT
from controller.ledger import schema
from controller.ledger.database import LedgerError
from controller.ledger.store import Ledger
from controller.sources.recording import record_demand
from tests.support.ledgers import measured_in, shaped
from tests.support.pools import running_pool, write_config

CALM, FLOOD = 1.0, 1e6


def measure(pool, period, mbps):
    demand = measured_in(period, {"acme": mbps, "bolt": mbps})
    record_demand(pool.leader.ledger, [demand], peak=False, replace=True)


async def play(pool, count):
    return [(await pool.play()).summary.period for _ in range(count)]


def counted(pool):
    return pool.metric("periods_scored_total"), pool.metric("violations_total")


@pytest.mark.slow
async def test_demand_that_is_144_periods_late_is_counted_as_the_ledger_has_it(tmp_path):
    async with running_pool(write_config(tmp_path)) as pool:
        periods = await play(pool, 145)
        for period, mbps in zip(periods, [FLOOD] * 4 + [CALM], strict=False):
            measure(pool, period, mbps)
        await play(pool, 2)
        verdicts = [
            summary.total.violated for summary in pool.leader.ledger.summaries() if summary.total.violated is not None
        ]
        assert counted(pool) == (len(verdicts), sum(verdicts)) == (5, 4)


async def test_a_late_shortfall_is_counted_once(tmp_path):
    async with running_pool(write_config(tmp_path)) as pool:
        first, *_ = await play(pool, 5)
        record_demand(pool.leader.ledger, [shaped(first, {"acme": (100, 10)})], peak=False)
        await play(pool, 2)
        mbit = pool.leader.ledger.summaries()[0].undelivered_mbps * first.length.total_seconds()
        assert pool.metric("short_periods_total") == 1
        assert pool.metric("undelivered_bytes_total") == pytest.approx(mbit * BYTES_PER_MBIT)


async def test_a_violation_that_is_taken_back_stays_counted_and_is_not_counted_again(tmp_path):
    async with running_pool(write_config(tmp_path)) as pool:
        first, *_ = await play(pool, 3)
        for mbps, violations in [(CALM, 0), (FLOOD, 1), (CALM, 1), (FLOOD, 1)]:
            measure(pool, first, mbps)
            await pool.play()
            assert counted(pool) == (1, violations)
            assert pool.leader.ledger.summaries()[0].total.violated == (mbps == FLOOD)


@pytest.mark.parametrize("from_a_release_without_a_tally", [False, True])
async def test_the_next_leader_counts_only_what_is_new(tmp_path, from_a_release_without_a_tally):
    path = write_config(tmp_path)
    async with running_pool(path) as old:
        periods = await play(old, 4)
        measure(old, periods[0], FLOOD)
        await old.play()
        assert counted(old) == (1, 1)
        if from_a_release_without_a_tally:
            with old.leader.ledger.database.writing("the test") as connection:
                connection.execute(schema.tallies.delete())
    async with running_pool(path) as new:
        new.now = old.now
        await new.play()
        assert counted(new) == (0, 0)
        measure(new, periods[1], FLOOD)
        await new.play()
        assert counted(new) == (1, 1)


async def test_a_tally_whose_acknowledgement_is_lost_is_counted_in_the_next_cycle(tmp_path, monkeypatch):
    save = Ledger.save_tally

    def unacknowledged(ledger, scores):
        save(ledger, scores)
        raise LedgerError("the connection broke")

    async with running_pool(write_config(tmp_path)) as pool:
        first, *_ = await play(pool, 3)
        measure(pool, first, FLOOD)
        with monkeypatch.context() as patch:
            patch.setattr(Ledger, "save_tally", unacknowledged)
            await pool.play()
        await play(pool, 2)
        assert counted(pool) == (1, 1)
