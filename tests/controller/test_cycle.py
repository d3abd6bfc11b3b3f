import asyncio
import json
from datetime import timedelta

import aiomqtt
import numpy as np
import pytest

from bandmarket_runtime.tasks import background
from controller.round.driver import negotiate
from controller.sources.recording import record_demand
from pricing.negotiation import Negotiation
from tenant_agent import Exponential, Fixed, Linear
from tests.support.billing import alone_mbps
from tests.support.ledgers import measured_in
from tests.support.machine import until
from tests.support.markets import shared_problem, spread
from tests.support.pools import patient_config, play_until, running_pool

TOPIC = "bandmarket/v1/default/agent"
WANTS_NOTHING = Exponential(w1=0, w2=0)


@pytest.mark.parametrize("name", ["abilene-paper", "geant-paper", "bitbrains_tx-paper"])
async def test_algorithm_1_reaches_the_optimum_over_mqtt(tmp_path, mosquitto, name):
    problem, optimum, full_cost = shared_problem(name)
    roster = spread(problem, 20)
    tenants = [{"id": tenant, "agent": agent} for tenant, agent in zip(roster.tenants, roster.agent_of, strict=True)]
    async with running_pool(patient_config(tmp_path, tenants=tenants, broker=mosquitto.url)) as pool:
        for agent, rows in roster.agents.items():
            await pool.join(agent, {problem.tenants[row]: problem.utilities[row] for row in rows})
        negotiation = Negotiation(problem.market, problem.market.upper, "pricing")
        outcome = await negotiate(pool.leader.gateway, negotiation, roster, timedelta(minutes=2), pool.now, print)
    assert outcome.status == "converged"
    assert outcome.decision.answered.all()
    assert problem.welfare(outcome.decision.portions) == pytest.approx(optimum, abs=1e-4 * full_cost)


async def test_slow_silent_and_rubbish_agents_are_held_while_the_others_converge(tmp_path, mosquitto):
    async def misbehave(client):
        async for message in client.messages:
            quote, agent = json.loads(message.payload), message.topic.value.split("/")[-2]
            reply = {key: quote[key] for key in ("round", "sequence", "tenants")}
            reply["portions"] = [[0.5]] * len(quote["prices"])
            if agent == "slow":
                late.append(reply)
            elif agent == "rubbish":
                for payload in (b"\xff{", b"[" * 100_000, json.dumps(reply | {"tenants": ["acme"]})):
                    await client.publish(f"{TOPIC}/rubbish/reply", payload)
                await client.publish(f"{TOPIC}/stranger/reply", json.dumps(reply))

    def all_have_spoken(round_):
        rubbish_is_in = pool.metric("messages_dropped_total", reason="unknown_agent")  # the last that is sent
        return late and rubbish_is_in and round_.conclusion().decision.converged

    late, misfits = [], ["slow", "silent", "rubbish"]
    async with (
        running_pool(patient_config(tmp_path, tenants=["acme", "bolt", *misfits], broker=mosquitto.url)) as pool,
        aiomqtt.Client("127.0.0.1", mosquitto.port) as client,
        background(misfits=misbehave(client)),
    ):
        for name in misfits:
            await client.subscribe(f"{TOPIC}/{name}/quote")
            await client.publish(f"{TOPIC}/{name}/presence", '{"online": true}', qos=1)
        await pool.join("acme", {"acme": WANTS_NOTHING})
        await pool.join("bolt")
        await until(lambda: pool.leader.gateway.online >= set(misfits))
        reservation = await play_until(pool, all_have_spoken)
        await client.publish(f"{TOPIC}/slow/reply", json.dumps(late[0]))
        await until(lambda: pool.metric("messages_dropped_total", reason="late"))

    assert reservation.summary.gap <= 1e-4
    assert (reservation.summary.status, reservation.summary.heard_tenants) == ("deadline", 2)
    assert reservation.answered.tolist() == [True, True, False, False, False]
    assert reservation.portions.tolist() == [0, 1, 1, 1, 1]
    for reason in ("malformed", "foreign_tenant", "unknown_agent"):
        assert pool.metric("messages_dropped_total", reason=reason) > 0


async def test_a_silent_tenant_keeps_its_portion_for_three_periods_across_a_restart(tmp_path):
    path = patient_config(tmp_path, tenants=[{"id": "acme", "default_portion": 0.6}])
    async with running_pool(path) as pool:
        await pool.join("acme", {"acme": WANTS_NOTHING})
        first, now = await pool.play(), pool.now
    async with running_pool(path, now) as pool:
        later = [await pool.play() for _ in range(5)]
    assert (first.portions[0], first.answered[0]) == (0, True)
    assert [reservation.portions[0] for reservation in later] == [0, 0, 0, 0.6, 0.6]
    assert {reservation.summary.status for reservation in later} == {"fallback"}


async def test_reported_usage_is_stored_forecast_and_scored_and_missing_demand_is_not_zero(tmp_path):
    async with running_pool(patient_config(tmp_path)) as pool:
        agent = await pool.join("acme")
        for count, mbps in enumerate([10] * 30 + [1500], start=1):
            agent.report({"acme": mbps - 1})
            agent.report({"acme": mbps + 1}, at=pool.now + timedelta(seconds=5))
            await until(lambda: pool.leader.observer.reports.count == 2 * count)  # noqa: B023
            steady = pool.leader.recent.latest
            await pool.play()
        await pool.play()
        stored = pool.controller.ledger.latest(steady.summary.period.end)
    assert steady.mean_mbps == pytest.approx([10, 100], rel=0.02)
    assert steady.sd_mbps[1] >= 50
    assert stored.summary.total.realised_mbps == pytest.approx(1500 + 100)
    assert (pool.metric("violations_total"), pool.metric("periods_scored_total")) == (1, 30)


@pytest.mark.parametrize("seconds_into_period", [-10, 10])
async def test_a_restart_just_after_a_commit_keeps_what_the_forecaster_has_learnt(tmp_path, seconds_into_period):
    path = patient_config(tmp_path, extra='[forecast]\nhistory = "30m"')  # too short to learn it all again
    async with running_pool(path) as pool:
        for _ in range(15):
            record_demand(pool.leader.ledger, [measured_in(pool.running, {"acme": 10, "bolt": 20})], peak=False)
            before = await pool.play()
    async with running_pool(path, before.summary.period.start + timedelta(seconds=seconds_into_period)) as pool:
        pool.now = before.summary.period.start
        after = await pool.play()
    assert after.tenants_by_basis()["constant"] == before.tenants_by_basis()["constant"] == 2


async def test_a_period_is_never_reserved_twice(tmp_path):
    async with running_pool(patient_config(tmp_path)) as pool:
        first = await pool.play()
        await pool.join("acme", {"acme": WANTS_NOTHING})
        again = await pool.leader.cycle.run(first.summary.period)
        assert len(await asyncio.to_thread(pool.controller.ledger.summaries)) == 1
    assert np.array_equal(again.portions, first.portions)


async def test_scarcity_rations_the_capacity_to_those_who_value_it_within_their_bounds(tmp_path):
    tenants = [{"id": "rich", "max_portion": 0.9}, {"id": "poor", "min_portion": 0.1}, {"id": "middle"}]
    async with running_pool(patient_config(tmp_path, tenants=tenants, extra="[pool]\ncapacity_mbps = 600")) as pool:
        for name, value in (("rich", 9.0), ("poor", 1.5), ("middle", 4.0)):
            await pool.join(name, {name: Linear(value)})
        for _ in range(2):
            reservation = await pool.play()
            summary = reservation.summary
            assert summary.status == "converged"
            assert 599.9 < summary.total.reserved_mbps <= 600
            assert reservation.portions[:2].tolist() == [0.9, 0.1]
            assert summary.total.scarcity_price == pytest.approx(4 / (1 + summary.total.theta / 2) - 0.5, rel=1e-2)
            waived = (
                summary.total.scarcity_price * 0.1 * alone_mbps(reservation)[1] / reservation.portions[1]
            )  # the minimum
            full = (0.5 + summary.total.scarcity_price) * summary.total.reserved_mbps
            assert reservation.charges.sum() == pytest.approx(full - waived)


async def test_held_portions_that_exceed_the_capacity_are_scaled_down_together(tmp_path):
    async with running_pool(patient_config(tmp_path, extra="[pool]\ncapacity_mbps = 50")) as pool:
        reservation = await pool.play()
    summary = reservation.summary
    assert (summary.status, summary.total.scarcity_price) == ("fallback", 0)
    assert "exceed the capacity" in summary.reason
    assert 49.99 < summary.total.reserved_mbps <= 50
    assert reservation.portions[0] == reservation.portions[1]


async def test_tenants_that_no_price_moves_are_rationed_at_the_highest_price(tmp_path):
    async with running_pool(patient_config(tmp_path, extra="[pool]\ncapacity_mbps = 50\nmax_scarcity = 10")) as pool:
        for name in ("acme", "bolt"):
            await pool.join(name, {name: Fixed(1.0)})
        summary = (await pool.play()).summary
    assert (summary.status, summary.gap) == ("deadline", None)
    assert summary.exchanges < 10
    assert summary.total.scarcity_price == pytest.approx(5)
    assert 49 < summary.total.reserved_mbps <= 50
