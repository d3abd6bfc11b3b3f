import json
import os
import re
import shutil
import subprocess
from datetime import timedelta

import pytest

from controller.ledger import fencing, schema
from controller.ledger.store import Ledger
from controller.model.period import Period
from controller.sources.recording import record_demand
from tests.support.ledgers import (
    FIRST,
    bandmarket,
    count_rows,
    ledger_table,
    measured,
    measured_in,
    only_postgresql,
    only_sqlite,
    opened,
    stored_demand,
)
from tests.support.machine import ROOT, SCRIPTS
from tests.support.manual import blocks
from tests.support.pools import running_pool, write_config
from tests.support.postgres import postgres_program
from tests.support.users import OTHER_USER, as_other_user, open_folder


@pytest.mark.parametrize(("keys", "reservations"), [({}, 8), ({"keep_reservations": "30m"}, 5)])
async def test_old_demand_goes_and_reservations_only_when_asked(
    tmp_path, ledger_url, mosquitto, ledger, keys, reservations
):
    """The last cycle runs in period 79, and reserves 80. The half hour before it reaches into 76."""
    record_demand(ledger, [measured(period, acme=period) for period in range(80)], peak=False)
    other = Ledger(ledger.database, "other")
    record_demand(other, [measured(period, acme=period) for period in range(10)], peak=False)
    extra = '[forecast]\nhistory = "30m"\n' + ledger_table(ledger_url, keep_demand="30m", **keys)
    async with running_pool(write_config(tmp_path, broker=mosquitto.url, extra=extra)) as pool:
        committed = [(await pool.play()).summary.period for _ in range(8)]
    assert [summary.period for summary in ledger.summaries()] == committed[-reservations:]
    assert stored_demand(ledger) == [{"acme": period} for period in range(76, 80)]
    assert len(stored_demand(other)) == 10


async def test_a_longer_period_deletes_nothing_within_its_retention(tmp_path, ledger_url, mosquitto, ledger):
    def config_file(period):
        keep = ledger_table(ledger_url, keep_demand="3h", keep_reservations="3h")
        extra = f'[schedule]\nperiod = "{period}"\n[forecast]\nhistory = "3h"\n{keep}'
        return write_config(tmp_path, broker=mosquitto.url, extra=extra)

    record_demand(ledger, [measured(period, acme=1) for period in range(73, 78)], peak=False)
    async with running_pool(config_file("10m")) as pool:
        short = [(await pool.play()).summary for _ in range(5)]
    async with running_pool(config_file("1h")) as pool:
        for hour in range(1, 7):
            record_demand(ledger, [measured_in(pool.running, {"acme": 1})], peak=False)
            await pool.play()
            if hour == 3:
                assert [summary.period for summary in ledger.summaries()[:5]] == [each.period for each in short]
                assert len(stored_demand(ledger)) == 5
    assert {summary.period.length for summary in ledger.summaries()} == {timedelta(hours=1)}
    assert stored_demand(ledger) == []


@pytest.mark.parametrize("error", [timedelta(days=3650), timedelta(days=-3650)])
def test_a_wrong_clock_deletes_nothing_then_or_afterwards(ledger, error):
    keep, wrong = 6 * FIRST.length, error // FIRST.length
    record_demand(ledger, [measured(period, acme=1) for period in range(5)], peak=False)
    record_demand(ledger, [measured(wrong, acme=1)], peak=False)
    ledger.prune(Period.containing(FIRST.start + error, FIRST.length), keep, keep)
    assert len(stored_demand(ledger)) == 5
    record_demand(ledger, [measured(wrong + period, acme=1) for period in range(9)], peak=False)
    ledger.prune(FIRST.shifted(4), keep, keep)
    assert len(stored_demand(ledger)) == 5


async def test_a_roster_goes_with_the_last_row_that_names_it(config_file, database, ledger):
    async with running_pool(config_file) as pool:
        reservation = await pool.play()
    record_demand(ledger, [measured(0, acme=1, bolt=1), measured(1, gone=1), measured(2, core=1)], peak=False)
    ledger.prune(FIRST.shifted(2), FIRST.length, None)
    assert count_rows(database, schema.rosters) == 2
    assert Ledger(database, "default").latest().tenants == reservation.tenants

    for newcomer in ("dart", "echo"):
        record_demand(ledger, [measured(2, **{newcomer: 1})], peak=False)
    assert count_rows(database, schema.rosters) == 2
    assert stored_demand(Ledger(database, "default")) == [{"core": 1, "dart": 1, "echo": 1}]


async def check_restored(config_file, saved):
    """It holds what was saved and no more, and a controller carries on from it."""
    lines = bandmarket("history", "--config", config_file, "--json").stdout.splitlines()
    assert list(map(json.loads, lines)) == [reservation.to_json() for reservation in saved]
    async with running_pool(config_file) as pool:
        assert stored_demand(pool.controller.ledger) == [{"acme": 10}]
        pool.now = saved[-1].summary.period.start
        assert (await pool.play()).summary.fence > saved[-1].summary.fence


@only_sqlite
async def test_a_backup_of_a_running_sqlite_ledger_restores(tmp_path, config_file, database):
    copy = tmp_path / "copy.db"
    async with running_pool(config_file) as pool:
        record_demand(pool.leader.ledger, [measured(0, acme=10)], peak=False)
        saved = [await pool.play() for _ in range(3)]
        assert bandmarket("backup", copy, "--config", config_file).exit_code == 0
        await pool.play()
    assert "exists already" in bandmarket("backup", copy, "--config", config_file).stderr
    assert "folder does not exist" in bandmarket("backup", tmp_path / "no/copy.db", "--config", config_file).stderr

    for file in tmp_path.glob("ledger.db*"):
        file.unlink()
    shutil.copy(copy, database.file)
    await check_restored(config_file, saved)


def test_the_documented_restore_as_root_leaves_a_ledger_that_the_service_can_write():
    """The folders are as systemd makes them for a dynamic user. Only `systemctl` is a stand-in."""
    manual = (ROOT / "docs/ledger.md").read_text()
    backup, restore = blocks(manual.partition("### SQLite")[2], "sh")[:2]
    with open_folder() as folder:
        private, state = folder / "private/bandmarket", folder / "bandmarket"
        private.parent.mkdir()
        private.mkdir(0o700)
        os.chown(private, OTHER_USER, OTHER_USER)
        state.symlink_to("private/bandmarket")
        url = f"sqlite:///{state}/bandmarket.db"
        write_config(folder, extra=ledger_table(url))

        def as_root(commands):
            script = "systemctl() { :; }\n" + commands.replace("/var/lib/bandmarket", str(state))
            path = f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}"
            subprocess.run(["sh", "-ec", script], check=True, cwd=folder, env=os.environ | {"PATH": path})

        def run_service(period):
            with as_other_user(), opened(url) as database, database.exclusive("default"):
                database.upgrade()
                ledger = Ledger(database, "default", fencing.claim(database, "default", 60))
                record_demand(ledger, [measured(period, acme=period)], peak=False)
                return stored_demand(ledger)

        with opened(url) as database:
            database.upgrade()
        os.chown(state / "bandmarket.db", OTHER_USER, OTHER_USER)
        run_service(1)
        as_root(backup)
        run_service(2)
        as_root(restore)
        assert run_service(3) == [{"acme": 1}, {"acme": 3}]


def run_documented(name, url, folder):
    """The line of the manual that starts with this program."""
    [line] = re.findall(rf"^{name} .*", (ROOT / "docs/ledger.md").read_text(), re.MULTILINE)
    path = f"{postgres_program(name).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(line, shell=True, check=True, cwd=folder, env=os.environ | {"PATH": path, "LEDGER": url})


@only_postgresql
async def test_a_dump_of_a_running_postgresql_ledger_restores(tmp_path, config_file, ledger_url, postgres):
    async with running_pool(config_file) as pool:
        record_demand(pool.leader.ledger, [measured(0, acme=10)], peak=False)
        saved = [await pool.play() for _ in range(3)]
        run_documented("pg_dump", ledger_url, tmp_path)
        await pool.play()
    assert "backed up with pg_dump" in bandmarket("backup", tmp_path / "copy", "--config", config_file).stderr

    empty = postgres.new_database()
    run_documented("pg_restore", empty, tmp_path)
    with opened(empty) as restored:  # the dump holds the leader's term, which ends here so as not to wait it out
        fencing.extend(restored, "default", saved[-1].summary.fence, 0)
    config_file.write_text(config_file.read_text().replace(ledger_url, empty))
    await check_restored(config_file, saved)
