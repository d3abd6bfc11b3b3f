"""Bookings, between a real controller and real agents."""

import asyncio
import json
import logging
import re
from datetime import UTC, datetime, timedelta
from unittest import mock

import numpy as np
import pytest

from bandmarket_protocol.messages import BookingAnswer, BookingRequest, decode
from controller import bookings as service
from controller.forecasts import LedgerForecaster
from controller.ledger.database import LedgerError
from controller.model.bookings import MOST_OPEN
from controller.model.demand import Demand
from controller.sources.recording import import_demand, record_demand
from tenant_agent import Agent, BookingError, Fixed, Linear
from tenant_agent import bookings as client
from tests.support.deployed import ShippedMosquitto
from tests.support.ledgers import bandmarket, ledger_table, measured_in
from tests.support.machine import command, free_port, until
from tests.support.manual import blocks, page
from tests.support.pools import patient_config, running_pool

ALL = {"acme": Fixed(1.0)}
HOUR = timedelta(hours=1)


@pytest.fixture
def config_file(tmp_path, mosquitto):
    return patient_config(tmp_path, broker=mosquitto.url)


async def assert_silence_is_explained(request, reason):
    """A short wait may end before a busy machine has even connected, and that is then the reason. So it grows."""
    for seconds in (0.3, 3, 30):
        with mock.patch.object(client, "ANSWER_SECONDS", seconds), pytest.raises(BookingError) as raised:
            await request()
        if reason in str(raised.value):
            break
    assert reason in str(raised.value)


def span(pool, first, last):
    """From the start of one period to the end of another, counted from the running one."""
    return pool.running.shifted(first).start, pool.running.shifted(last).end


def acme(reservation):
    return reservation.to_json()["tenants"][0]


async def test_a_booking_is_granted_and_charged_in_each_period_that_it_overlaps(config_file, caplog):
    async with running_pool(config_file) as pool:
        agent = await pool.join("acme", ALL)
        start, end = span(pool, 2, 3)
        await agent.book("acme", 2000, start + timedelta(minutes=9), end - timedelta(minutes=9))
        await agent.book("acme", 500, start, end)
        before, first, last = [await pool.play() for _ in range(3)]
        lease = await until(lambda: agent.lease("acme"))
        after = await pool.play()
        assert await agent.bookings() == []

    for booked in (first, last):
        assert (acme(booked)["basis"], acme(booked)["mean_mbps"], acme(booked)["answered"]) == ("booked", 2000, True)
        assert acme(booked)["charge"] - acme(before)["charge"] == pytest.approx(1900 * booked.summary.total.unit_cost)
        assert booked.summary.total.reserved_mbps - before.summary.total.reserved_mbps == pytest.approx(1900)
    assert lease.rate_mbps == acme(last)["rate_mbps"] >= 2000
    assert acme(after) == acme(before)
    assert [record.message for record in caplog.records if record.levelno >= logging.ERROR] == []


@pytest.mark.slow
async def test_an_event_leaves_no_mark_on_later_forecasts(tmp_path, mosquitto):
    """After three booked hours, K is within 3% of a twin's and the mean within 7%, but for one stale period."""
    history, event, later = 3 * 144, range(1, 19), range(19, 31)
    random = np.random.default_rng(1)
    daily = 100 + 20 * np.sin(np.arange(history + 31) * 2 * np.pi / 144)
    usual = daily[:, None] + random.normal(0, 2, (len(daily), 2))

    async def run(name, *, has_event, books):
        (tmp_path / name).mkdir()
        async with running_pool(patient_config(tmp_path / name, broker=mosquitto.url)) as pool:
            ledger, zero = pool.leader.ledger, pool.running

            def demand(index):
                mbps = usual[history + index] + [1800 * (has_event and index in event), 0]
                return Demand.measured(zero.shifted(index), ("acme", "bolt"), mbps, mbps)

            import_demand(ledger, map(demand, range(-history, 1)))
            pool.leader.forecasts._forecaster = LedgerForecaster(ledger, pool.controller.rules)
            agent, played = await pool.join("acme", ALL), {}
            if books:
                await agent.book("acme", 2000, *span(pool, event[0], event[-1]))
            for index in (*event, *later):
                played[index] = await pool.play()
                record_demand(ledger, [demand(index)], peak=False)
            scored = ledger.summaries(*span(pool, event[0] - later[-1], event[-1] - later[-1]))
            with ledger.transaction() as transaction:
                transaction.forget_forecaster()
            relearnt = LedgerForecaster(ledger, pool.controller.rules).forecast(pool.running)
        assert relearnt.mean == pytest.approx(played[later[-1]].mean_mbps)
        reserved = np.array([played[index].summary.total.reserved_mbps for index in later])
        return reserved, np.array([played[index].mean_mbps[0] for index in later]), scored

    twin_reserved, twin_mean, _ = await run("twin", has_event=False, books=False)
    reserved, mean, scored = await run("booked", has_event=True, books=True)
    unbooked_reserved, _, _ = await run("unbooked", has_event=True, books=False)
    assert [(each.total.realised_mbps > 1900, each.total.violated) for each in scored] == [(True, False)] * len(event)
    assert reserved[1:] == pytest.approx(twin_reserved[1:], rel=0.03)
    assert mean[1:] == pytest.approx(twin_mean[1:], rel=0.07)
    assert twin_reserved[0] < reserved[0] < 1.4 * twin_reserved[0]
    assert (unbooked_reserved[:6] > 1.1 * twin_reserved[:6]).all()  # without a booking, it does for an hour


async def test_an_event_in_periods_that_the_controller_missed_is_not_learnt_either(config_file):
    async with running_pool(config_file) as pool:
        await pool.agent("acme").book("acme", 2000, *span(pool, 1, 2))
        for index, mbps in enumerate([80, 2000, 2000]):
            demand = measured_in(pool.running.shifted(index), {"acme": mbps})
            record_demand(pool.leader.ledger, [demand], peak=False)
        pool.now = pool.running.shifted(2).start
        assert acme(await pool.play())["mean_mbps"] == 80


async def test_reports_are_believed_up_to_the_booking_and_followed_above_it(tmp_path, mosquitto):
    tenants = [{"id": "acme", "max_mbps": 300, "max_booking_mbps": 2000}]
    async with running_pool(patient_config(tmp_path, tenants=tenants, broker=mosquitto.url)) as pool:
        agent = await pool.join("acme", ALL)
        since, until_ = span(pool, 1, 3)
        await agent.book("acme", 2000, *span(pool, 1, 1))
        await agent.book("acme", 1, *span(pool, 2, 3))
        played = []
        for mbps in (1900, 1900, 250):
            played.append(await pool.play())
            await pool.report(agent, {"acme": mbps})
        await pool.play()
        stored = [demand.mean[0] for demand in pool.controller.ledger.demand(pool.running.length, since, until_)]
    assert stored == [1900, 300, 250]
    assert acme(played[2])["mean_mbps"] == 300
    assert acme(played[2])["rate_mbps"] >= 330


@pytest.mark.parametrize(("value", "whole"), [(5.0, True), (0.7, False)])
async def test_on_a_scarce_link_a_booking_is_rationed_by_price(tmp_path, mosquitto, value, whole):
    tenants = ["acme", {"id": "bolt", "expected_mbps": 500}]
    path = patient_config(tmp_path, tenants=tenants, broker=mosquitto.url, extra="[pool]\ncapacity_mbps = 2500")
    async with running_pool(path) as pool:
        agent = await pool.join("acme", {"acme": Linear(value)})
        await pool.join("bolt", {"bolt": Linear(3.0)})
        await agent.book("acme", 2000, *span(pool, 1, 1))
        reservation = await pool.play()
    assert reservation.summary.total.scarcity_price > 0
    assert reservation.summary.total.reserved_mbps == pytest.approx(2500, rel=1e-3)
    assert (reservation.rates_mbps[0] >= 2000, reservation.portions[1] < 0.99) == (whole, whole)


async def test_bookings_outlast_the_controller_with_no_agent_and_no_forecast(tmp_path, mosquitto, ledger_url):
    path = patient_config(tmp_path, broker=mosquitto.url, extra=ledger_table(ledger_url))
    async with running_pool(path) as pool:
        agent = pool.agent("acme")
        kept = await agent.book("acme", 1999.5, *span(pool, 1, 9), id="kept")
        await agent.book("acme", 2000, *span(pool, 1, 9), id="gone")
        await agent.cancel_booking("acme", "gone")
    async with running_pool(path) as pool:
        assert await agent.book("acme", 1999.5, kept.start, kept.end, id="kept") == kept
        with pytest.raises(BookingError, match="was cancelled"):
            await agent.book("acme", 2000, kept.start, kept.end, id="gone")
        assert await agent.bookings() == [kept]
        pool.leader.forecasts._forecaster.forecast = lambda *_: 1 / 0
        reservation = await pool.play()
    assert "kept the last forecast" in reservation.summary.reason
    assert (acme(reservation)["answered"], acme(reservation)["mean_mbps"]) == (False, 1999.5)
    assert acme(reservation)["rate_mbps"] >= 1999.5


async def test_cancelling_leaves_only_the_committed_periods(config_file):
    async with running_pool(config_file) as pool:
        agent = pool.agent("acme")
        booking = await agent.book("acme", 2000, None, pool.now + HOUR)
        short = await agent.book("acme", 10, *span(pool, 1, 1))
        assert acme(await pool.play())["basis"] == "booked"
        left = await agent.cancel_booking("acme", booking.id)
        assert (left.start, left.end, left.cancelled) == (*span(pool, 0, 0), True)
        assert await agent.cancel_booking("acme", booking.id) == left
        for name, reason in ((short.id, "already committed"), ("other", "has no booking 'other'")):
            with pytest.raises(BookingError, match=reason):
                await agent.cancel_booking("acme", name)
        assert acme(await pool.play())["mean_mbps"] == 100


async def test_each_refusal_names_its_reason_and_books_nothing(tmp_path, mosquitto):
    own = [{"id": "none", "max_booking_mbps": 0}, {"id": "small", "max_mbps": 150}, {"id": "big", "max_mbps": 1e6}]
    tenants = ["acme", "bolt", *(table | {"agent": "acme"} for table in own)]
    path = patient_config(tmp_path, tenants=tenants, broker=mosquitto.url, extra="[pool]\ncapacity_mbps = 5000")
    async with running_pool(path) as pool:
        agent, (start, end) = pool.agent("acme"), span(pool, 2, 3)
        await pool.agent("bolt").book("bolt", 10, start, end, id="theirs")
        made = await agent.book("acme", 10, start, end, id="taken")
        await pool.leader.cycle.run(pool.running.shifted(1))
        for reason, *arguments, name in [
            ("up to 2,000 Mbit/s", "acme", 2001, start, end, None),
            ("up to 150 Mbit/s", "small", 151, start, end, None),
            ("up to 5,000 Mbit/s", "big", 5001, start, end, None),
            ("allows 'none' no bookings", "none", 1, start, end, None),
            ("knows no tenant 'bolt'", "bolt", 1, start, end, None),
            ("in the past", "acme", 1, start - 2 * HOUR, start - HOUR, None),
            ("before 2026-03-01T12:20:00Z are already committed", "acme", 1, *span(pool, 1, 3), None),
            ("end after it starts", "acme", 1, end, end, None),
            ("at most 7 days", "acme", 1, start, start + 169 * HOUR, None),
            ("366 days ahead", "acme", 1, start + 9000 * HOUR, end + 9000 * HOUR, None),
            ("that of another booking", "acme", 11, start, end, "taken"),
        ]:
            with pytest.raises(BookingError, match=reason):
                await agent.book(*arguments, id=name)
        with pytest.raises(BookingError, match="knows no tenant 'bolt'"):
            await agent.cancel_booking("bolt", "theirs")
        with pytest.raises(ValueError, match="needs a time zone"):
            await agent.book("acme", 1, None, end.replace(tzinfo=None))
        assert await agent.bookings() == [made]


async def test_an_agent_can_fill_neither_the_ledger_nor_the_queue(config_file):
    async with running_pool(config_file) as pool:
        agent, times = await pool.join("acme"), span(pool, 1, 2)
        made = [await agent.book("acme", 1, *times) for _ in range(MOST_OPEN)]
        with pytest.raises(BookingError, match="has 50 bookings"):
            await agent.book("acme", 1, *times)
        for booking in made:
            await agent.cancel_booking("acme", booking.id)
        assert len(pool.controller.ledger.bookings()) == 20
        for _ in range(2 * service.REQUESTS_PER_MINUTE):
            pool.leader.bookings.take("acme", BookingRequest(request="again", action="list"))
        with pytest.raises(BookingError, match="requests in a minute"):
            await agent.bookings()
        assert await pool.agent("bolt").bookings() == []
        assert acme(await pool.play())["answered"]


async def test_a_reload_that_lowers_the_bound_caps_what_is_booked(tmp_path, mosquitto, config_file):
    async with running_pool(config_file) as pool:
        agent, means = pool.agent("acme"), []
        await agent.book("acme", 2000, *span(pool, 1, 9))
        for bound in (700, 0, 3000):
            patient_config(tmp_path, tenants=[{"id": "acme", "max_booking_mbps": bound}], broker=mosquitto.url)
            await pool.controller.reload(config_file)
            assert [booking.mbps for booking in await agent.bookings()] == [min(bound, 2000)]
            means.append(acme(await pool.play())["mean_mbps"])
    assert means == [700, 200, 2000]


@pytest.mark.parametrize("stored", [False, True])
async def test_a_write_that_seems_to_fail_books_once_on_the_repeat(config_file, stored):
    async with running_pool(config_file) as pool:
        ledger = pool.leader.ledger

        def fail_once(*arguments):
            del ledger.set_bookings
            if stored:
                ledger.set_bookings(*arguments)
            raise LedgerError("the connection broke")

        ledger.set_bookings = fail_once
        booking = await pool.agent("acme").book("acme", 2000, *span(pool, 1, 1))
        assert ledger.bookings() == [booking]


async def test_silence_is_explained(mosquitto):
    for broker, reason in ((mosquitto.url, "no controller"), (f"mqtt://127.0.0.1:{free_port()}", "cannot connect")):
        await assert_silence_is_explained(Agent("acme", ALL, broker=broker).bookings, reason)


@pytest.mark.parametrize("released", [False, True])
async def test_the_shipped_acl_carries_bookings_and_the_released_one_all_else(tmp_path, caplog, released):
    mosquitto = ShippedMosquitto(tmp_path, "@controller", "acme")
    if released:
        (tmp_path / "acl").write_text(re.sub(r".*%u/book.*\n", "", (tmp_path / "acl").read_text()))
    with mosquitto:
        path = mosquitto.sign_in(patient_config(tmp_path, broker=mosquitto.url), "@controller")
        async with running_pool(path) as pool:
            agent = await pool.join("acme", broker=mosquitto.broker("acme"))
            if released:
                await assert_silence_is_explained(
                    lambda: agent.book("acme", 2000, *span(pool, 1, 1)), "the broker's ACL"
                )
            else:
                await agent.book("acme", 2000, *span(pool, 1, 1))
            tenant = acme(await pool.play())
    assert (tenant["answered"], tenant["basis"] == "booked") == (True, not released)
    assert [record.message for record in caplog.records if record.levelno >= logging.ERROR] == []


async def test_the_commands_work_beside_a_running_agent(tmp_path, mosquitto, config_file):
    (file := tmp_path / "agent.toml").write_text(
        f'id = "acme"\nbroker.url = "{mosquitto.url}"\n[[tenant]]\nid = "acme"'
    )

    async def run(line):
        options = ("--config", file, "--timezone", "Asia/Tokyo")
        result = await asyncio.to_thread(command, "bandmarket-agent", *line.split(), *options)
        return result.returncode, result.stdout + result.stderr

    async with running_pool(config_file) as pool:
        await pool.join("acme")
        pool.now = datetime.now(UTC) - HOUR  # so that the next 20:00 is not committed, whenever the test runs
        code, booked = await run("book 2000 --from 20:00 --to 23:00 --id final")
        assert code == 0, booked
        line = re.search(r"final: at least 2,000 Mbit/s for acme from .* 20:00 JST to .* 23:00 JST\n", booked)[0]
        assert await run("bookings") == (0, line)
        assert "acme: 2,000 Mbit/s from" in bandmarket("status", "--config", config_file).stdout
        (listed,) = json.loads(bandmarket("status", "--json", "--config", config_file).stdout)["bookings"]
        assert listed["start"].endswith("T11:00:00Z")
        refusal = "Error: refused: 'acme' may book above 0 and up to 2,000 Mbit/s, but not 9,000\n"
        assert await run("book 9000 --to 23:00") == (1, refusal)
        assert await run("cancel final") == (0, "Cancelled final.\n")
        assert acme(await pool.play())["answered"]


def test_the_messages_shown_decode():
    request, answer = blocks(page("bookings"), "json")
    assert decode(request.encode(), BookingRequest).end == decode(answer.encode(), BookingAnswer).bookings[0].end


async def test_a_renamed_tenant_keeps_its_booking_and_can_cancel_it(tmp_path, mosquitto):
    def configure(**keys):
        return patient_config(tmp_path, broker=mosquitto.url, tenants=[{"agent": "acme", "expected_mbps": 100} | keys])

    async with running_pool(configure(id="acme")) as pool:
        agent = await pool.join("acme", ALL)
        booking = await agent.book("acme", 900, *span(pool, 2, 9))
        await pool.controller.reload(configure(id="Acme Ltd", previous_ids=["acme"]))
        await pool.play()
        assert acme(await pool.play())["mean_mbps"] == 900
        await agent.cancel_booking("acme", booking.id)
        await pool.play()
        assert acme(await pool.play())["basis"] != "booked"
        assert [stored.tenant for stored in pool.leader.ledger.bookings()] == ["Acme Ltd"]
