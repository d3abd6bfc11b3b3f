import pytest

from bandmarket_runtime.tasks import background
from controller.sources.recording import record_demand
from forecasting.forecaster import Forecaster
from tests.support.ledgers import measured_in
from tests.support.machine import until
from tests.support.pools import patient_config, running_pool, write_config


@pytest.mark.parametrize("embedded", [True, False])
async def test_tenants_come_and_go_and_the_others_keep_their_history(tmp_path, mosquitto, embedded):
    broker = None if embedded else mosquitto.url
    async with running_pool(patient_config(tmp_path, broker=broker)) as pool:
        acme, _ = await pool.join("acme"), await pool.join("bolt")
        for _ in range(3):
            await pool.report(acme, {"acme": 7})
            await pool.play()
        async with background(early=pool.agent("cask").run()):
            await until(lambda: pool.metric("messages_dropped_total", reason="unknown_agent"))
            await pool.controller.reload(patient_config(tmp_path, tenants=["cask", "acme"], broker=broker))
            await until(lambda: pool.leader.gateway.online == {"acme", "cask"})
            reservation = await pool.play()
        assert pool.metric("tenant_price", tenant="bolt") is None
    assert reservation.tenants == ("cask", "acme")
    assert reservation.answered.all()
    assert list(reservation.mean_mbps) == [100, 7]


@pytest.mark.parametrize(
    ("extra", "reason"), [("[pool", "not valid TOML"), ('[schedule]\nperiod = "5m"', "`schedule` needs a restart")]
)
async def test_a_bad_file_leaves_the_running_configuration_in_force(tmp_path, extra, reason):
    async with running_pool(write_config(tmp_path)) as pool:
        await pool.controller.reload(write_config(tmp_path, tenants=["cask"], extra=extra))
        assert reason in pool.controller.snapshot().problems["configuration"]
        assert (await pool.play()).tenants == ("acme", "bolt")


async def play_measured(pool, periods, **mbps):
    for _ in range(periods):
        record_demand(pool.leader.ledger, [measured_in(pool.running, mbps)], peak=False)
        reservation = await pool.play()
    return reservation


async def test_the_last_forecast_survives_a_reload_with_other_tenants(tmp_path, monkeypatch):
    async with running_pool(write_config(tmp_path)) as pool:
        before = await play_measured(pool, 15, acme=3000, bolt=2000)
        await pool.controller.reload(write_config(tmp_path, tenants=["cask", "bolt", "acme"]))
        monkeypatch.setattr(Forecaster, "forecast", lambda *_: 1 / 0)
        after = await pool.play()
    assert "kept the last forecast" in after.summary.reason
    assert list(after.mean_mbps) == [100, 2000, 3000]
    assert after.summary.total.reserved_mbps == pytest.approx(
        before.summary.total.reserved_mbps + 100 * (1 + 2.33 / 2), rel=0.01
    )


@pytest.mark.parametrize("by", ["reload", "restart"])
async def test_a_tenant_that_was_left_out_for_a_while_gets_its_history_back(tmp_path, by):
    async with running_pool(write_config(tmp_path)) as pool:
        await play_measured(pool, 15, acme=10, bolt=3000)
        await pool.controller.reload(write_config(tmp_path, tenants=["acme"]))
        await play_measured(pool, 2, acme=10)
        if by == "reload":
            await pool.controller.reload(write_config(tmp_path))
            back = await pool.play()
    if by == "restart":
        async with running_pool(write_config(tmp_path), pool.now) as restarted:
            back = await restarted.play()
    assert back.mean_mbps[1] == pytest.approx(3000)
