import contextlib
import json
import shutil
import sqlite3
import tomllib
from datetime import UTC, datetime, timedelta

import msgspec
import pytest

from bandmarket_protocol.messages import Grant
from bandmarket_runtime.errors import UserError
from tenant_agent.record import Record, State, default_path
from tenant_agent.spending import Books
from tests.support.machine import PATIENCE_SECONDS, ROOT, SCRIPTS, Process, until
from tests.support.months import stay_within_one_month
from tests.support.pools import PATIENT, running_pool, write_config
from tests.tenant_agent.commands import agent_command

START, PERIOD = datetime(2026, 3, 1, tzinfo=UTC), timedelta(minutes=10)
STATE = msgspec.json.encode(State(agent="acme", pool="default", connected=True, grants=[], books=Books()))


def grant(number, charge, fence=1):
    start = START + number * PERIOD
    return Grant(
        period_start=start, expires_at=start + PERIOD, status="converged", fence=fence, tenants=["acme"],
        portions=[1], rates_mbps=[1], prices=[charge], charges=[charge], answered=[True],
    )  # fmt: skip


def opened(path, agent="acme", **options):
    return contextlib.closing(Record(path, "default", agent, **options))


def charges(record):
    return [period.charges[0] for period in record.charges(START, START + timedelta(days=99))]


def test_a_period_is_kept_once_and_the_higher_fence_wins(tmp_path):
    with opened(tmp_path / "a?b#.db") as record:
        record.write([grant(1, 5, fence=2), grant(0, 1), grant(1, 9, fence=1)], STATE)
        record.write([grant(0, 2, fence=3), grant(1, 5, fence=2)], STATE)
        assert charges(record) == [2, 5]


def test_the_oldest_periods_make_room(tmp_path):
    with opened(tmp_path / "a.db", max_bytes=50_000) as record:
        for first in range(0, 1000, 50):
            record.write([grant(number, number) for number in range(first, first + 50)], STATE)
        kept = charges(record)
    assert kept == list(range(1000 - len(kept), 1000))
    assert len(kept) > 100
    assert (tmp_path / "a.db").stat().st_size < 70_000


@pytest.mark.parametrize(
    ("agent", "change", "message"),
    [
        ("acme", "PRAGMA user_version = 2", "needs a newer bandmarket-agent"),
        ("acme", "PRAGMA user_version = 0", "is some other database"),
        ("bolt", "", "belongs to agent 'acme'"),
    ],
)
def test_a_file_that_is_not_ours_is_left_alone(tmp_path, agent, change, message):
    with opened(path := tmp_path / "a.db") as record:
        record.write([grant(0, 1)], STATE)
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.execute(change)
    before = path.read_bytes()
    with opened(path, agent) as record:
        for _ in range(2):
            with pytest.raises(UserError, match=message):
                record.write([grant(1, 1)], STATE)
    assert path.read_bytes() == before


def test_the_default_place_is_systemds_or_beside_the_file(tmp_path, monkeypatch):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    assert default_path(tmp_path / "agent.toml", "east", "acme") == tmp_path / "grants-east-acme.db"
    monkeypatch.setenv("STATE_DIRECTORY", f"{tmp_path}/one:{tmp_path}/two")
    assert default_path(tmp_path / "agent.toml", "east", "acme").parent == tmp_path / "one"


def test_a_record_of_format_1_is_read(tmp_path):
    inputs = ROOT / "tests/releases/inputs"
    config = shutil.copy(inputs / "recorded-agent.toml", tmp_path)
    with contextlib.closing(sqlite3.connect(tmp_path / "recorded-agent.db")) as database:
        database.executescript((inputs / "recorded-agent.sql").read_text())
    printed = agent_command("bill", "--month", "2026-03", "--json", "--config", config).stdout
    [tenant] = json.loads(printed)["tenants"]
    assert (tenant["charges"], tenant["total"], tenant["missing_periods"]) == (3.75, 13.75, 31 * 144 - 3)


async def test_an_agent_that_cannot_write_its_record_says_so_once_and_answers(tmp_path, mosquitto, caplog):
    async with running_pool(write_config(tmp_path, broker=mosquitto.url, extra=PATIENT)) as pool:
        agent = await pool.join("acme", state_file=tmp_path / "absent" / "a.db")
        assert (await pool.play()).answered[0]
        await until(lambda: agent.lease("acme"))
    assert caplog.text.count("absent/a.db: No such file") == 1


async def test_a_newcomer_runs_the_starter_and_sees_its_status_and_bill(tmp_path, mosquitto, monkeypatch):
    def recorded_grants():
        state = Record(tmp_path / "grants-default-acme.db", "default", "acme").state()
        return state.grants if state else []

    stay_within_one_month(PATIENCE_SECONDS)  # `status` and `bill` show only the running month
    monkeypatch.chdir(tmp_path)
    agent_command("init")
    text = (tmp_path / "agent.toml").read_text().replace("mqtt://127.0.0.1:1883", mosquitto.url)
    (tmp_path / "agent.toml").write_text(text.replace("# monthly_budget = 150", "monthly_budget = 50000"))
    assert "no record yet" in agent_command("status").stderr
    settings = PATIENT + '[pool]\ncurrency = "JPY"\nprice_per_mbps_month = 60'
    path = write_config(tmp_path, tenants=["acme"], broker=mosquitto.url, extra=settings)
    with Process(tmp_path / "agent.log", SCRIPTS / "bandmarket-agent", "run") as agent:
        async with running_pool(path, datetime.now(UTC)) as pool:
            await until(lambda: pool.leader.gateway.online)
            # The agent is on the real clock, which may move on into the next period. So it is granted both.
            await pool.leader.cycle.run(pool.running)
            await pool.play()
            await until(lambda: "acme 80.0% guaranteed" in agent.output and len(recorded_grants()) == 2)
            running = agent_command("status", "--json")
            assert "of JPY 50,000 used" in agent_command("status").stdout
            agent.kill()
    status = json.loads(running.stdout)
    assert (running.exit_code, status["connected"], status["currency"]) == (0, True, "JPY")
    assert status["tenants"][0]["lease"]["portion"] == pytest.approx(0.8, abs=1e-3)
    assert status["tenants"][0]["price_per_mbps_month"] == pytest.approx(60)

    stopped = agent_command("status")
    assert (stopped.exit_code, "is not running" in stopped.stdout) == (1, True)
    assert "Credits for periods" in agent_command("bill").stdout
    assert "not a month like" in agent_command("bill", "--month", "March").stderr
    assert "The list price is taken as 60 " in agent_command("check").stdout


def test_the_version_is_the_packages():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert agent_command("--version").stdout.strip() == version
