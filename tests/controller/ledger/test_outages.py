import asyncio
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from controller.ledger.store import Ledger
from tests.support.ledgers import ledger_table, only_postgresql, opened
from tests.support.machine import SCRIPTS, Process, free_port, get, program, until, wait_for
from tests.support.pools import running_pool, write_config


@only_postgresql
async def test_a_period_is_committed_late_when_the_database_is_back_and_granted_no_sooner(
    config_file, postgres, ledger, caplog
):
    async with running_pool(config_file) as pool:
        first = await pool.play()
        with postgres.away():
            late = asyncio.create_task(pool.play())
            await until(lambda: pool.leader.client.outage.reason)
            pool.now = first.summary.period.end + first.summary.period.length / 2
            assert "the ledger is failing" in pool.controller.snapshot().unready
            assert pool.leader.recent.latest is first
        assert (await late).summary.period == first.summary.period.shifted(1)
        await until(lambda: not pool.controller.snapshot().unready)
    assert len(ledger.summaries()) == 2
    assert caplog.text.count("the ledger is failing") == 1
    assert postgres.password not in caplog.text


@only_postgresql
async def test_a_period_that_ends_while_the_database_is_away_is_missed(config_file, postgres, ledger):
    async with running_pool(config_file) as pool:
        with postgres.away():
            missed = asyncio.create_task(pool.play())
            await until(lambda: pool.leader.client.outage.reason)
            pool.now = pool.running.shifted(2).start
        assert await missed is None
        after = await pool.play()
    assert [summary.period for summary in ledger.summaries()] == [after.summary.period]


def on_small_disk(folder):
    """The start of a command line that runs with 1 MiB of tmpfs on `folder`, which only it sees."""
    folder.mkdir()
    mount = 'mount -t tmpfs -o size=1m tmpfs "$0" && exec "$@"'
    prefix = [program("unshare"), "--map-root-user", "--mount", "sh", "-c", mount, folder]
    if subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("needs a mount namespace")
    return prefix


@pytest.mark.system
def test_a_full_disk_costs_only_the_periods_that_it_lasts(tmp_path, mosquitto):
    disk, port = tmp_path / "disk", free_port()
    extra = '[schedule]\nperiod = "1s"\nlead = "500ms"\ndeadline = "200ms"\n' + ledger_table("sqlite:///disk/ledger.db")
    path = write_config(tmp_path, broker=mosquitto.url, port=port, extra=extra)
    run = (*on_small_disk(disk), SCRIPTS / "bandmarket", "run", "--config", path)
    with Process(tmp_path / "controller.log", *run) as controller:
        wait_for(lambda: " fallback: " in controller.output)
        inside = Path(f"/proc/{controller.child.pid}/root{disk}")
        with pytest.raises(OSError, match="No space left"):
            (inside / "filler").write_bytes(bytes(2**20))
        wait_for(lambda: "missed: ledger" in controller.output)
        assert "database or disk is full" in controller.output
        assert [get(f"http://127.0.0.1:{port}/{page}")[0] for page in ("healthz", "readyz")] == [200, 503]

        (inside / "filler").unlink()
        wait_for(lambda: " fallback: " in controller.output.rpartition("missed: ledger")[2])
        controller.child.send_signal(signal.SIGSTOP)
        shutil.copytree(inside, tmp_path / "copy")
        controller.kill()

    with opened(f"sqlite:///{tmp_path}/copy/ledger.db") as database:
        stored = {str(summary.period) for summary in Ledger(database, "default").summaries()}
        with database.reading() as connection:
            assert connection.exec_driver_sql("PRAGMA integrity_check").scalar() == "ok"
    lines = [line.split() for line in controller.output.splitlines()]
    assert stored >= {words[2] for words in lines if words[3:4] == ["fallback:"]}
    assert stored.isdisjoint(words[2] for words in lines if words[3:4] == ["missed:"])
    assert "Traceback" not in controller.output
