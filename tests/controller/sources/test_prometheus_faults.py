"""A store that refuses, lags or doubts. The stand-in here is quick; test_real_stores.py has the real ones."""

import contextlib
import json
from dataclasses import replace
from datetime import timedelta
from urllib.parse import parse_qs

import numpy as np
import pytest

from bandmarket_runtime.errors import UserError
from controller import config
from controller.ledger.store import Transaction
from controller.model.demand import Demand, ShaperTotals
from controller.sources.recording import record_demand
from tests.support.pools import running_pool, write_config
from tests.support.prometheus import START, Scripted, measured, observe, period_of, prometheus_table, stored
from tests.support.web import web_server

each_query = pytest.mark.parametrize("query", ["demand", "drops"])


class Store(Scripted):
    def __init__(self):
        super().__init__()
        self.fault = lambda query, periods: None
        """Gives a status and a text in place of the answer."""
        self.asked = []

    def __call__(self, headers, body):
        form = {key: values[0] for key, values in parse_qs(body.decode()).items()}
        first, last = (period_of(np.datetime64(form[key][:-6], "s").astype(int)) for key in ("start", "end"))
        self.asked.append(range(first, last + 1))
        return self.fault(form["query"], self.asked[-1]) or super().__call__(headers, body)

    def refuse(self, query, test):
        refusal = 422, json.dumps({"status": "error", "error": "found duplicate series"})
        self.fault = lambda asked, periods: refusal if asked == query and test(periods) else None

    def pool(self, history="5h", more="", **options):
        extra = prometheus_table(self.url, f'throttled_query = "drops"\n{more}') + f'[forecast]\nhistory = "{history}"'
        return write_config(self.folder, extra=extra, **options)


@pytest.fixture
def store(tmp_path):
    store = Store()
    with web_server(store) as store.url:
        store.folder = tmp_path
        yield store


@each_query
async def test_refused_periods_are_skipped_named_and_asked_for_again(store, caplog, query):
    bad = {-20, -4, -3}
    store.refuse(query, bad.intersection)
    async with running_pool(store.pool()) as pool:
        assert 0 in store.asked[0]
        assert set(measured(pool)) == set(range(-30, 1)) - bad
        assert pool.leader.observer.problem is None
        await observe(pool, 2)
        assert caplog.text.count("2026-03-01T08:40:00Z") == 1
        assert "found duplicate series" in caplog.text
        bad.clear()
        await observe(pool)
        assert set(measured(pool)) >= set(range(-27, 4))


async def test_a_long_stretch_that_fails_up_to_now_blocks_nothing_older_and_costs_few_requests(store):
    store.refuse("demand", lambda periods: periods[-1] > -60)
    async with running_pool(store.pool("1d")) as pool:
        assert set(measured(pool)) == set(range(-144, -59))
        assert "found duplicate series" in pool.leader.observer.problem
        assert len([periods for periods in store.asked if periods[-1] > -60]) < 40  # fewer than one for each period


@each_query
async def test_a_range_that_is_too_large_is_split(store, query):
    store.refuse(query, lambda periods: len(periods) > 5)
    async with running_pool(store.pool()) as pool:
        assert set(measured(pool)) == set(range(-30, 1))


@pytest.mark.parametrize(("status", "most"), [(400, 10), (500, 10), (401, 1), (429, 1)])
async def test_a_server_that_refuses_everything_is_quoted_and_gets_few_requests(store, status, most):
    store.fault = lambda query, periods: (status, "no org id\n")
    async with running_pool(store.pool("28d")) as pool:
        assert "no org id" in pool.leader.observer.problem
        for _ in range(3):
            assert len(store.asked) <= most
            store.asked.clear()
            await observe(pool)


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("late", [{"acme", "bolt"}, {"acme"}], ids=["all", "one tenant"])
async def test_what_arrives_late_is_stored(store, late, restart):
    whole = store.series
    arrived = set(range(-30, -10)) | ({-1, 0} if restart else set())
    store.series = lambda time: [each for each in whole(time) if each[0] not in late or period_of(time) in arrived]
    async with contextlib.AsyncExitStack() as first:
        pool = await first.enter_async_context(running_pool(store.pool()))
        assert set(measured(pool)) == arrived
        store.series = whole
        if restart:
            await first.aclose()
            pool = await first.enter_async_context(running_pool(store.pool()))
        else:
            await observe(pool)
        assert set(measured(pool)) >= set(range(-30, 1))


async def test_a_late_series_of_a_tenant_and_a_late_signal_are_stored(store):
    async with running_pool(store.pool()) as pool:
        store.series = lambda time: [("acme", 10), ("bolt", 20)] + [("acme", 5)] * (period_of(time) == -9)
        store.throttled = lambda time: [("bolt", 1)] * (period_of(time) == -12)
        period = pool.running.shifted(-12)
        await observe(pool, 8)
        assert measured(pool)[-9] == 15
        [demand] = pool.controller.ledger.demand(period.length, period.start, period.end)
        assert list(demand.throttled_samples) == [0, 10]


async def test_asking_again_ends_and_neither_rewrites_nor_recounts(store, monkeypatch):
    written, add_demand = [], Transaction.add_demand

    def spy(self, demand, **options):
        written.append(period_of(int(demand.period.end.timestamp())))
        return add_demand(self, demand, **options)

    store.series = lambda time: [("acme", 10.1), ("bolt", "NaN")] * (period_of(time) < 0 and period_of(time) != -5)
    store.refuse("demand", lambda periods: -9 in periods)
    async with running_pool(store.pool("2d", 'step = "5m"')) as pool:
        refused = pool.metric("samples_screened_total", verdict="refused")
        assert refused == 2 * (288 - 2)
        store.series = lambda time, series=store.series: series(time) or [("acme", 1)] * (period_of(time) > 0)
        monkeypatch.setattr(Transaction, "add_demand", spy)
        await observe(pool, 4)
        pool.now += timedelta(days=1)
        await observe(pool)
        store.asked.clear()
        await observe(pool, 20)
        assert min(periods[0] for periods in store.asked) > 0
        assert min(written) > 0
        assert pool.metric("samples_screened_total", verdict="refused") == refused


async def test_a_new_tenant_is_backfilled_and_the_old_history_of_others_stays(store):
    async with running_pool(store.pool("30h", 'step = "5m"', tenants=["acme"])) as pool:
        store.series = lambda time: [("acme", 10 if period_of(time) > -150 else 99), ("bolt", 20)]
        await pool.controller.reload(store.pool("30h", 'step = "5m"'))
        await pool.leader.observer.observe(20)
        assert measured(pool, "bolt") == dict.fromkeys(range(-180, 1), 20)
        assert set(measured(pool).values()) == {10}


async def test_periods_with_only_our_shapers_totals_are_backfilled(store):
    whole, store.series = store.series, lambda time: []
    path = store.pool("30h", 'step = "5m"')
    async with running_pool(path) as pool:
        empty = (Demand.unmeasured(pool.running.shifted(ago), ("acme", "bolt")) for ago in (-170, -1, 0))
        record_demand(pool.leader.ledger, [replace(each, shaper=ShaperTotals.empty(2)) for each in empty], peak=False)
    store.series = whole
    async with running_pool(path) as pool:
        assert set(measured(pool)) == set(range(-180, 1))


async def test_fewer_samples_or_a_lower_cap_do_not_replace_what_is_stored(store):
    async with running_pool(store.pool()):
        pass
    store.series = lambda time: [("acme", 10)] + [("bolt", 1)] * (time % 120 == 0)
    async with running_pool(store.pool(tenants=[{"id": "acme", "max_mbps": 5}, "bolt"])) as pool:
        assert {tuple(mbps) for ago, mbps in stored(pool).items() if ago < 0} == {(10, 20)}


@pytest.mark.parametrize("doubt", [{"isPartial": True}, {"warnings": ["PromQL info: fine", "a shard is down"]}])
@pytest.mark.parametrize("where", ["extra", "throttled_extra"])
async def test_a_doubtful_reply_is_neither_stored_nor_learnt(store, where, doubt):
    async with running_pool(store.pool()) as pool:
        before, reserved = measured(pool), (await pool.play()).mean_mbps
        whole, store.series = store.series, lambda time: [("acme", 1), ("bolt", 2)]
        setattr(store, where, doubt)
        await pool.play()
        assert (await pool.play()).mean_mbps == pytest.approx(reserved)
        assert measured(pool) == before
        assert "may be partial" in pool.leader.observer.problem
        store.series = whole
        setattr(store, where, {})
        await pool.play()
        assert measured(pool) == dict.fromkeys(range(-30, 4), 10)


async def test_notices_are_no_failures(store):
    notice = "PromQL info: metric might not be a counter"
    store.extra = store.throttled_extra = {"warnings": [notice], "infos": [notice], "isPartial": False}
    async with running_pool(store.pool()) as pool:
        assert pool.leader.observer.problem is None
        assert len(measured(pool)) == 31


async def test_a_malformed_series_or_value_spoils_no_other(store):
    def malformed(query, periods):
        times = [START + 600 * period + 600 for period in periods]
        values = [[times[0] - 60, "many"], [times[0] - 120, None], ["noon", "1"], [1e300, "1"], [times[0]], 5]
        result = [7, {"values": []}, {"metric": {"tenant": []}}, {"metric": {"tenant": "bolt"}, "values": 3}]
        result.append({"metric": {"tenant": "acme"}, "values": values + [[time, "10"] for time in times]})
        return 200, json.dumps({"status": "success", "data": {"result": result}, "warnings": None})

    store.fault = malformed
    async with running_pool(store.pool()) as pool:
        assert measured(pool) == dict.fromkeys(range(-30, 0), 10)


async def test_the_cap_is_on_the_tenant_and_is_counted_and_logged(store, caplog):
    store.series = lambda time: [("acme", 90)] * 4
    async with running_pool(store.pool("1h", tenants=[{"id": "acme", "max_mbps": 100}])) as pool:
        assert set(measured(pool).values()) == {100}
        assert pool.metric("samples_screened_total", verdict="capped") == 65
    assert "capped the demand of 'acme' at 100" in caplog.text


async def test_headers_are_sent_with_both_queries(store):
    def mimir(headers, body):
        return store(headers, body) if headers["X-Scope-OrgID"] == "a|b" else (401, "no org id")

    with web_server(mimir) as store.url:
        async with running_pool(store.pool(more='headers = { X-Scope-OrgID = "a|b" }')) as pool:
            assert len(measured(pool)) == 31


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('headers = { "X Org" = "a" }', "must be the name of a header"),
        (r'headers = { X-Org = "a\nb" }', "one line of text"),
        ('headers = { authorization = "Bearer x" }', "keep credentials out"),
        ('headers = { Content-Type = "text/plain" }', "set by the controller"),
        ('params = { step = "1s" }', "set by the controller"),
    ],
)
def test_headers_and_params_that_cannot_work_are_refused(tmp_path, line, cause):
    with pytest.raises(UserError, match=cause):
        config.load(write_config(tmp_path, extra=prometheus_table("http://127.0.0.1:9090", line)))
