import contextlib
import json
import sqlite3
import tomllib
from datetime import UTC, datetime, timedelta

import msgspec
import pytest

from bandmarket_protocol.messages import Grant
from bandmarket_runtime.errors import UserError
from tenant_agent.record import Record, State, default_path
from tenant_agent.spending import Books
from tests.releases import outputs
from tests.support.machine import ROOT, SCRIPTS, Process, command, until, wait_for
from tests.support.months import stay_within_one_month
from tests.support.pools import FAST, run_controller, running_pool, write_config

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
    for name in ("recorded-agent.toml", "recorded-agent.sql"):
        (tmp_path / name).write_text((ROOT / "tests/releases/inputs" / name).read_text())
    _, printed, _ = outputs.run_line(
        "bandmarket-agent bill --month 2026-03 --json --config recorded-agent.toml", tmp_path
    )
    [tenant] = json.loads(printed)["tenants"]
    assert (tenant["charges"], tenant["total"], tenant["missing_periods"]) == (3.75, 13.75, 31 * 144 - 3)


async def test_an_agent_that_cannot_write_its_record_says_so_once_and_answers(tmp_path, mosquitto, caplog):
    async with running_pool(write_config(tmp_path, broker=mosquitto.url)) as pool:
        agent = await pool.join("acme", state_file=tmp_path / "absent" / "a.db")
        assert (await pool.play()).answered[0]
        await until(lambda: agent.lease("acme"))
    assert caplog.text.count("absent/a.db: No such file") == 1


def test_a_newcomer_runs_the_starter_and_sees_its_status_and_bill(tmp_path, mosquitto):
    def agent_command(*arguments):
        return command("bandmarket-agent", *arguments, cwd=tmp_path)

    stay_within_one_month(60)  # `status` and `bill` show only the running month
    agent_command("init")
    text = (tmp_path / "agent.toml").read_text().replace("mqtt://127.0.0.1:1883", mosquitto.url)
    (tmp_path / "agent.toml").write_text(text.replace("# monthly_budget = 150", "monthly_budget = 50000"))
    assert "no record yet" in agent_command("status").stderr
    pool = FAST + '[pool]\ncurrency = "JPY"\nprice_per_mbps_month = 60'
    with (
        Process(tmp_path / "agent.log", SCRIPTS / "bandmarket-agent", "run", cwd=tmp_path) as agent,
        run_controller(write_config(tmp_path, tenants=["acme"], broker=mosquitto.url, extra=pool)),
    ):
        wait_for(lambda: "acme 80.0% guaranteed" in agent.output)
        running = agent_command("status", "--json")
        assert "of JPY 50,000 used" in agent_command("status").stdout
        agent.kill()
    status = json.loads(running.stdout)
    assert (running.returncode, status["connected"], status["currency"]) == (0, True, "JPY")
    assert status["tenants"][0]["lease"]["portion"] == pytest.approx(0.8, abs=1e-3)
    assert status["tenants"][0]["price_per_mbps_month"] == pytest.approx(60)

    stopped = agent_command("status")
    assert (stopped.returncode, "is not running" in stopped.stdout) == (1, True)
    assert "Credits for periods" in agent_command("bill").stdout
    assert "not a month like" in agent_command("bill", "--month", "March").stderr
    assert "The list price is taken as 60 " in agent_command("check").stdout


def test_the_version_is_the_packages():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert command("bandmarket-agent", "--version").stdout.strip() == version
