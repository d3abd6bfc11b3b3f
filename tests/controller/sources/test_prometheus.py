import json

import pytest

from bandmarket_shaper.samples import Known
from tests.support.pools import running_pool, write_config
from tests.support.prometheus import Scripted, prometheus_table, stored
from tests.support.servers import Prometheus
from tests.support.web import certificates, web_server

# bcrypt of "s3cret", at the lowest cost
HASH = "$2b$04$ialgd7eVyVr694EOTtGv4uiSm/dZB.oQIl1Fe6rnqbZCLHyIhcAui"


async def test_max_mbps_gives_way_to_a_booking_in_its_periods_only(tmp_path):
    server = Scripted()
    server.series = lambda time: [("acme", 400), ("acme", 400)]
    tenants = [{"id": "acme", "max_mbps": 50, "max_booking_mbps": 1000}]
    with web_server(server) as url:
        extra = prometheus_table(url) + '[forecast]\nhistory = "1h"\n'
        async with running_pool(write_config(tmp_path, tenants=tenants, extra=extra)) as pool:
            period = pool.running.shifted(1)
            await pool.agent("acme").book("acme", 600, period.start, period.end)
            for _ in range(3):
                await pool.play()
            assert [stored(pool)[ago][0] for ago in (-3, -2, -1)] == [50, 600, 50]


@pytest.fixture
async def scripted(tmp_path):
    script = Scripted()
    with web_server(script) as url:
        extra = prometheus_table(url) + '[forecast]\nhistory = "3h"\n[pool]\nlink_mbps = 1000'
        async with running_pool(write_config(tmp_path, extra=extra)) as pool:
            yield script, pool


async def test_an_empty_result_is_not_zero_and_is_named(scripted):
    script, pool = scripted
    script.series = lambda time: []
    for _ in range(4):
        reservation = await pool.play()
    assert all(reservation.mean_mbps >= [10, 20])
    assert "no recent series whose `tenant` is a tenant" in pool.controller.snapshot().problems["demand"]
    assert min(mbps.min() for mbps in stored(pool).values()) == 10


async def test_samples_that_cannot_be_true_are_refused_and_counted_and_series_of_one_tenant_add_up(scripted):
    script, pool = scripted
    wrong = ["NaN", "+Inf", "-5", "1e7"]
    script.series = lambda time: [
        ("acme", wrong[time // 60 % 5] if time // 60 % 5 < 4 else 30),
        ("bolt", 1),
        ("bolt", 2),
        ("x", 9),
    ]
    for _ in range(2):
        await pool.play()
    assert list(stored(pool)[-1]) == [30, 3]
    assert pool.metric("samples_screened_total", verdict="refused") >= 8


async def test_an_outage_keeps_the_history_and_is_backfilled(scripted, caplog):
    script, pool = scripted
    script.extra = {"status": "error", "error": "too busy"}
    before = len(stored(pool))
    for _ in range(9):
        reservation = await pool.play()
    assert len(stored(pool)) == before
    assert "demand is not arriving" in reservation.summary.reason
    script.extra = {}
    await pool.play()
    assert list(stored(pool)) == list(range(-before - 9, 0))
    assert caplog.text.count("refused the query: too busy") == 1
    assert pool.metric("failing", part="demand") == 0


async def test_a_partial_reply_is_marked_and_asked_for_again(scripted):
    script, pool = scripted
    whole, script.series, script.extra = script.series, lambda time: [("acme", 4)], {"warnings": ["a shard is down"]}
    for _ in range(3):
        await pool.play()
    assert "may be partial: a shard is down" in pool.controller.snapshot().problems["demand"]
    script.series, script.extra = whole, {}
    await pool.play()
    assert {tuple(mbps) for mbps in stored(pool).values()} == {(10, 20)}


@pytest.mark.parametrize(("password", "problem"), [("s3cret", None), ("wrong", "answered 401")])
async def test_a_real_prometheus_behind_tls_and_a_password(tmp_path, monkeypatch, password, problem):
    certificates(tmp_path, "server")
    web = {"tls_server_config": {"cert_file": "server.crt", "key_file": "server.key"}, "basic_auth_users": {"me": HASH}}
    (tmp_path / "web.yml").write_text(json.dumps(web))
    monkeypatch.setenv("PASSWORD", password)
    prometheus = Prometheus(tmp_path).start(f"--web.config.file={tmp_path}/web.yml")
    extra = prometheus_table(
        prometheus.url.replace("http", "https"), 'ca_file = "ca.crt"\nusername = "me"\npassword_env = "PASSWORD"'
    )
    extra = extra.replace('"demand"', """'label_replace(vector(7), "tenant", "acme", "", "")'""")
    try:
        async with running_pool(write_config(tmp_path, extra=extra + '[forecast]\nhistory = "1h"')) as pool:
            found, reservation = pool.controller.snapshot().problems.get("demand"), await pool.play()
    finally:
        prometheus.stop()
    assert (problem in found) if problem else (found is None and reservation.mean_mbps[0] == 7)


async def test_an_empty_ledger_is_filled_when_a_period_lasts_a_day(tmp_path):
    with web_server(Scripted()) as url:
        extra = prometheus_table(url) + '[forecast]\nhistory = "2d"\n[schedule]\nperiod = "1d"'
        async with running_pool(write_config(tmp_path, extra=extra)) as pool:
            assert "demand" not in pool.controller.snapshot().problems
            assert list(stored(pool)[-1]) == [10, 20]


def last_finished(pool):
    period = pool.running.shifted(-1)
    return next(pool.controller.ledger.demand(period.length, period.start, period.end), None)


async def test_a_real_prometheus_says_who_was_throttled_and_nothing_is_stored_if_it_cannot(tmp_path):
    def of(tenant, expression):
        return f'label_replace({expression}, "tenant", "{tenant}", "", "")'

    def config(throttled_query):
        extra = (
            prometheus_table(prometheus.url, f"throttled_query = '{throttled_query}'") + '[forecast]\nhistory = "1h"'
        )
        return write_config(tmp_path, extra=extra.replace('"demand"', f"'{demand}'"))

    odd_minutes = "vector(time() % 120 / 60)"  # 1 at every second step, and otherwise 0
    demand = f"{of('acme', f'10 - 6 * {odd_minutes}')} or {of('bolt', 'vector(20)')}"
    with Prometheus(tmp_path) as prometheus:
        async with running_pool(config("rate(")) as pool:
            assert "refused the throttled_query" in pool.controller.snapshot().problems["demand"]
            assert stored(pool) == {}
        async with running_pool(config("vector(1)")) as pool:
            assert "throttled_query have no `tenant` label" in pool.controller.snapshot().problems["demand"]
            assert stored(pool) == {}
        async with running_pool(config(f"{of('acme', odd_minutes)} or {of('bolt', 'vector(0) / 0')}")) as pool:
            assert "demand" not in pool.controller.snapshot().problems
            found = last_finished(pool)
    assert list(found.mean) == [7, 20]
    assert (list(found.throttled_samples), list(found.throttled_sum)) == ([5, 0], [20, 0])
    assert list(found.known) == [Known.LOWER_BOUND, Known.MEASURED]


async def test_a_failed_or_partial_throttled_query_never_passes_for_nobody_throttled(tmp_path):
    script = Scripted()
    with web_server(script) as url:
        extra = prometheus_table(url, 'throttled_query = "drops"') + '[forecast]\nhistory = "3h"'
        async with running_pool(write_config(tmp_path, extra=extra)) as pool:
            assert list(last_finished(pool).known) == [Known.MEASURED, Known.MEASURED]
            script.series = lambda time: [("acme", 5), ("bolt", 20)]
            script.throttled_extra = {"status": "error", "error": "too busy"}
            for _ in range(3):
                assert (await pool.play()).mean_mbps[0] == pytest.approx(10)
            assert last_finished(pool) is None

            script.throttled, script.throttled_extra = lambda time: [("bolt", 0)], {"warnings": ["a shard is down"]}
            assert (await pool.play()).mean_mbps[0] == pytest.approx(10)
            assert last_finished(pool) is None
            assert "may be partial" in pool.controller.snapshot().problems["demand"]
