"""A real primary, a streaming replica and two real controllers. They keep real time, so these tests are slow."""

import contextlib
import time
from datetime import timedelta

import pytest

from controller.ledger.store import Ledger
from controller.model.period import Period, utc_now
from tests.support.ledgers import ledger_table, opened
from tests.support.machine import free_port, get, wait_for
from tests.support.pools import run_controller, write_config
from tests.support.postgres import running_postgres
from tests.support.replication import ask, frozen, one_address, replica_of, return_as_replica

pytestmark = pytest.mark.services

PERIOD = timedelta(seconds=5)
SCHEDULE = '[schedule]\nperiod = "5s"\nlead = "2s"\ndeadline = "500ms"\n'


class Site:
    def __init__(self, stack, folder, broker, several_hosts):
        self.old = stack.enter_context(running_postgres())
        self._url = self.old.new_database()
        self.new = stack.enter_context(replica_of(self.old))
        self.address = stack.enter_context(one_address(self.old))
        url = self.url(self.old, self.new) if several_hosts else self.url(self.address)
        extra = SCHEDULE + ledger_table(f"{url}?connect_timeout=2", takeover="2s")
        self._ports = [free_port(), free_port()]
        paths = [write_config(folder, broker=broker, port=at, extra=extra, name=f"{at}.toml") for at in self._ports]
        self._controllers = [stack.enter_context(run_controller(path)) for path in paths]
        wait_for(lambda: self.statuses("readyz") == [200, 200])
        written = ask(self.url(self.old), "SELECT pg_current_wal_lsn()")
        wait_for(lambda: ask(self.url(self.new), f"SELECT pg_last_wal_replay_lsn() >= '{written}'"))

    def url(self, *servers):
        return self._url.replace(f"127.0.0.1:{self.old.port}", ",".join(f"127.0.0.1:{at.port}" for at in servers))

    def statuses(self, page):
        return [get(f"http://127.0.0.1:{port}/{page}")[0] for port in self._ports]

    def check_recovery(self, since):
        """The next period or the one after is committed on the new primary, and both controllers are ready again."""
        running = Period.containing(since, PERIOD)
        with opened(self.url(self.new)) as database:
            ledger = Ledger(database, "default")
            fresh = wait_for(lambda: [one for one in ledger.summaries(running.end) if one.committed_at > since], 25)
        assert fresh[0].period in (running.shifted(1), running.shifted(2))
        wait_for(lambda: self.statuses("readyz") == [200, 200], 15)
        logs = "".join(controller.output for controller in self._controllers)
        assert "Traceback" not in logs
        assert self.old.password not in logs


@pytest.fixture(params=["one address", "two hosts"])
def site(request, tmp_path, mosquitto):
    with contextlib.ExitStack() as stack:
        yield Site(stack, tmp_path, mosquitto.url, request.param == "two hosts")


def test_the_old_primary_returns_as_a_replica(site):
    site.old.stop()
    site.new.promote()
    return_as_replica(site.old, site.new)
    time.sleep(1.5)  # both controllers reconnect, while the address still leads to the old primary
    site.address.target = site.new
    site.check_recovery(utc_now())


def test_the_primary_is_frozen_and_the_replica_promoted(site):
    with frozen(site.old):
        wait_for(lambda: site.statuses("readyz") == [503, 503], 15)
        assert site.statuses("healthz") == [200, 200]  # a restart would not help
        site.new.promote()
        site.address.target = site.new
        site.check_recovery(utc_now())
