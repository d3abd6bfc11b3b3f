import pytest

from bandmarket_runtime.process import background
from tests.support.machine import until
from tests.support.pools import running_pool, write_config


@pytest.mark.parametrize("embedded", [True, False])
async def test_tenants_come_and_go_and_the_others_keep_their_history(tmp_path, mosquitto, embedded):
    broker = None if embedded else mosquitto.url
    async with running_pool(write_config(tmp_path, broker=broker)) as pool:
        acme, _ = await pool.join("acme"), await pool.join("bolt")
        for count in range(1, 4):
            acme.report({"acme": 7})
            await until(lambda: pool.leader.observer.reports.count == count)  # noqa: B023
            await pool.play()
        async with background(early=pool.agent("cask").run()):
            await until(lambda: pool.metric("messages_dropped_total", reason="unknown_agent"))
            await pool.controller.reload(write_config(tmp_path, tenants=["cask", "acme"], broker=broker))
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
