"""An agent that cannot work is told why, by `check` and in its log."""

import asyncio
import logging
from datetime import UTC, datetime

import pytest

from bandmarket_runtime.tasks import background
from tests.support.machine import command, until
from tests.support.pools import PATIENT, running_pool, write_config


async def check(folder, broker, *options, name="acme", top="", tenant=""):
    path = folder / f"agent-{len(list(folder.glob('agent-*')))}.toml"
    path.write_text(f'id = "{name}"\n{top}\n[broker]\nurl = "{broker}"\n[[tenant]]\nid = "acme"\n{tenant}')
    result = await asyncio.to_thread(command, "bandmarket-agent", "check", *options, "--config", path)
    return result.returncode, result.stdout + result.stderr


@pytest.mark.system  # `check --connect` waits four real seconds
async def test_check_tells_a_wrong_pool_from_a_wrong_id_and_leaves_a_running_agent_alone(tmp_path, mosquitto, caplog):
    async with running_pool(write_config(tmp_path, broker=mosquitto.url, extra=PATIENT)) as pool:
        await pool.join("acme")
        known, misspelt, stranger = await asyncio.gather(
            check(tmp_path, mosquitto.url, "--connect"),  # it has no grant yet
            check(tmp_path, mosquitto.url, "--connect", top='pool = "defualt"'),
            check(tmp_path, mosquitto.url, "--connect", name="acne"),
        )
        assert [known[0], misspelt[0], stranger[0]] == [0, 1, 1]
        assert "knows the agent 'acme'" in known[1]
        assert "no controller is known in the pool 'defualt'" in misspelt[1]
        assert "does not seem to know the agent 'acne'" in stranger[1]
        assert pool.leader.gateway.online == {"acme"}
        assert (await pool.play()).answered[0]
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.system
async def test_a_controller_that_takes_no_bookings_is_known_by_its_grant(tmp_path, mosquitto):
    async with running_pool(write_config(tmp_path, broker=mosquitto.url, extra=PATIENT)) as pool:
        pool.leader.gateway.send_booking_answer = lambda agent, answer: None
        pool.now = datetime.now(UTC)
        await pool.play()
        assert (await check(tmp_path, mosquitto.url, "--connect"))[0] == 0


async def test_a_running_agent_says_why_it_hears_nothing(tmp_path, mosquitto, caplog, monkeypatch):
    monkeypatch.setattr("tenant_agent.mismatches._SILENCE_SECONDS", 0.5)
    async with running_pool(write_config(tmp_path, broker=mosquitto.url, extra=PATIENT)) as pool:
        await pool.play()
        known = await pool.join("acme")
        await until(lambda: known.lease("acme"))
        caplog.clear()  # on a slow machine, it may have lost patience before its grant came
        async with background(misspelt=pool.agent("bolt", pool="defualt").run(), stranger=pool.agent("acne").run()):
            await until(lambda: "no controller is known in the pool 'defualt'" in caplog.text)
            await until(lambda: "does not seem to know the agent 'acne'" in caplog.text)
    assert "'acme'" not in caplog.text


@pytest.mark.system
async def test_what_this_machine_lacks_is_a_warning_and_with_connect_a_failure(tmp_path, mosquitto):
    files = {
        "top": 'state_file = "/nowhere/state.db"\n[grant]\nfile = "/nowhere/grant.json"\ncommand = ["/nowhere/hook"]',
        "tenant": 'usage = { interface = "absent0", throttled_command = ["/nowhere/throttled"] }',
    }
    under_systemd = '[grant]\nfile = "/run/bandmarket-agent/grant.json"\ncommand = ["true"]'
    async with running_pool(write_config(tmp_path, broker=mosquitto.url, extra=PATIENT)):
        plain, connected, sound = await asyncio.gather(
            check(tmp_path, mosquitto.url, **files),
            check(tmp_path, mosquitto.url, "--connect", **files),
            check(tmp_path, mosquitto.url, "--connect", top=under_systemd, tenant='usage = { interface = "lo" }'),
        )
    assert [plain[0], connected[0], sound[0]] == [0, 1, 0]
    for fault in ("state_file", "grant.file", "program /nowhere/hook", "program /nowhere/throttled", "'absent0'"):
        assert plain[1].count(fault) == connected[1].count(fault) == 1
