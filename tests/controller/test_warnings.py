from datetime import timedelta

import pytest

from bandmarket_protocol.messages import Usage
from controller.config import load
from tests.support.ledgers import bandmarket
from tests.support.pools import running_pool, write_config

COMMAND = '[enforce.command]\nrun = ["true"]\n'
WEBHOOK = '[enforce.webhook]\nurl = "http://127.0.0.1:1"\nsecret_env = "SECRET"\n'
PROMETHEUS = '[prometheus]\nurl = "http://127.0.0.1:1"\nquery = "demand"\nunit = "Mbit/s"\n'
HTB = '[pool]\nlink_mbps = 100\n[enforce.htb]\ninterface = "eth9"\n'


@pytest.mark.parametrize(
    ("extra", "advice"),
    [
        ("", None),
        (PROMETHEUS, None),
        (COMMAND, "Set usage.throttled_command"),
        (WEBHOOK + PROMETHEUS, "Set prometheus.throttled_query"),
        (WEBHOOK + PROMETHEUS + 'throttled_query = "drops"', None),
        (COMMAND + HTB, None),
        (COMMAND + HTB + "dry_run = true", "Set usage.throttled_command"),
    ],
)
def test_only_another_shaper_without_a_signal_is_warned_of(tmp_path, extra, advice):
    tenants = [{"id": "acme", "expected_mbps": 10, "prefixes": ["10.0.0.0/24"]}]
    warnings = load(write_config(tmp_path, tenants=tenants, extra=extra)).warnings()
    assert [advice in warning for warning in warnings] == ([True] if advice else [])


def test_check_prints_the_warning_and_says_what_it_cannot_know(tmp_path):
    result = bandmarket("check", "--config", write_config(tmp_path, extra=COMMAND))
    assert "is valid" in result.stdout
    assert "Warning: [enforce.command] is set, but this file cannot show whether" in result.stderr


async def test_the_warning_is_logged_once_and_stands_until_every_reporting_tenant_says(tmp_path, caplog):
    async with running_pool(write_config(tmp_path, tenants=("acme", "bolt", "mute"), extra=COMMAND)) as pool:

        def warned_after(tenant, throttled):
            pool.now += timedelta(seconds=1)
            usage = Usage(at=pool.now, tenants=[tenant], mbps=[1.0], throttled=throttled)
            assert pool.leader.cycle.observer.take_report(tenant, usage) is None
            return bool(pool.controller.snapshot().warnings)

        assert pool.controller.snapshot().warnings
        assert warned_after("bolt", None)
        assert warned_after("acme", [False])
        assert not warned_after("bolt", [True])
        await pool.controller.reload(pool.path)
        assert not pool.controller.snapshot().warnings
        assert warned_after("acme", [None])
    assert caplog.text.count("its grant shrinks") == 1
