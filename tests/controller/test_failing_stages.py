"""A stage of the cycle raises or hangs: the period is still reserved, the operator is told, and it recovers."""

import asyncio

import pytest

from bandmarket_runtime.tasks import background
from controller.round.driver import RoundDriver
from forecasting.forecaster import Forecaster
from pricing.negotiation import Negotiation
from tenant_agent import Fixed
from tests.support.machine import until
from tests.support.pools import fetch, running_pool, write_config

# Far limits, so that no stage times out on a busy machine.
SCHEDULE = '[schedule]\nperiod = "10m"\nlead = "3m"\ndeadline = "1m"\n'


@pytest.fixture
async def pool(tmp_path, mosquitto):
    async with running_pool(write_config(tmp_path, tenants=["acme"], broker=mosquitto.url, extra=SCHEDULE)) as pool:
        pool.acme = await pool.join("acme", {"acme": Fixed(0.7)})
        yield pool


def fail(*_):
    raise ArithmeticError("the sums went wrong")


async def play_broken(pool, owner, method):
    """Play one period in which a method raises, and see its reservation in the ledger and at the agent."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, method, fail)
        reservation = await pool.play()
    assert pool.controller.ledger.latest(pool.running.end).to_json() == reservation.to_json()
    await until(lambda: (lease := pool.acme.lease("acme")) and lease.period_start == pool.running.start)
    return reservation


async def test_a_forecast_that_raises_is_replaced_by_the_last_one_until_it_works_again(pool):
    for _ in range(5):  # so that the last forecast differs from one without history
        await pool.report(pool.acme, {"acme": 10})
        before = await pool.play()
    assert before.mean_mbps[0] < 50

    during = await play_broken(pool, Forecaster, "forecast")
    assert (during.mean_mbps[0], during.sd_mbps[0]) == (before.mean_mbps[0], before.sd_mbps[0])
    assert during.summary.status == "converged"
    assert "kept the last forecast" in during.summary.reason
    assert "the sums went wrong" in during.summary.reason
    assert pool.metric("failing", part="forecast") == 1
    assert await fetch(pool.controller, "/healthz") == (200, "ok\n")  # a restart would not help

    after = await pool.play()
    assert "forecast" not in after.summary.reason
    assert pool.metric("failing", part="forecast") == 0


async def test_a_round_that_raises_holds_the_last_portions_and_the_next_one_converges(pool, caplog):
    before = await pool.play()

    during = await play_broken(pool, Negotiation, "hear")
    assert (during.summary.status, during.portions[0], during.answered[0]) == ("fallback", 0.7, False)
    assert during.summary.total.reserved_mbps == pytest.approx(before.summary.total.reserved_mbps)
    assert pool.metric("rounds_total", status="fallback") == 1
    assert "the sums went wrong" in caplog.text

    after = await pool.play()
    assert (after.summary.status, after.answered[0]) == ("converged", True)
    assert pool.metric("rounds_total", status="converged") == 2


async def test_the_reason_says_that_the_round_raised(pool):
    during = await play_broken(pool, Negotiation, "hear")
    assert "the sums went wrong" in during.summary.reason


async def test_a_period_is_reserved_even_if_every_repricing_raises(pool):
    during = await play_broken(pool, Negotiation, "reprice")
    assert during.summary.status == "fallback"
    assert (await pool.play()).summary.status == "converged"


async def test_healthz_fails_while_a_cycle_is_stuck_and_passes_once_it_ends(pool, monkeypatch):
    stuck, released, run_round = asyncio.Event(), asyncio.Event(), RoundDriver.run

    async def hang(driver):
        stuck.set()
        await released.wait()
        return await run_round(driver)

    def skip(seconds):
        """Liveness is judged on the loop's clock."""
        loop = asyncio.get_running_loop()
        clock = loop.time
        monkeypatch.setattr(loop, "time", lambda: clock() + seconds)

    monkeypatch.setattr(RoundDriver, "run", hang)
    async with background(cycles=pool.leader.run()):
        await until(stuck.is_set)
        skip(600)  # one period between two cycles is normal
        assert await fetch(pool.controller, "/healthz") == (200, "ok\n")
        skip(211)  # past the period, the lead and 30 s
        assert await fetch(pool.controller, "/healthz") == (503, "no cycle has ended for over 810 s\n")
        assert (await fetch(pool.controller, "/readyz"))[0] == 503

        released.set()
        await until(lambda: pool.acme.lease("acme"))
        async with asyncio.timeout(30):
            while await fetch(pool.controller, "/healthz") != (200, "ok\n"):  # noqa: ASYNC110
                await asyncio.sleep(0.01)
    assert pool.controller.ledger.latest(pool.running.end).summary.period == pool.running
