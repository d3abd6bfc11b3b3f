"""An interface on which no tenant's packet matches is named, and one whose tenants are merely idle is not."""

import dataclasses
import logging

import numpy as np
import pytest

from controller.config import load
from controller.enforcement.enforcers import Enforcers
from controller.enforcement.shaping import HtbEnforcer
from controller.monitoring.matching import Matching
from tests.support.ledgers import full_link
from tests.support.pools import patient_config

TENANTS = [{"id": "acme", "agent": False, "expected_mbps": 4, "prefixes": ["10.64.1.0/24"]}]
BUSY = 1e9  # bytes in a period of ten minutes: 13% of the link


def shaping(interface="wan7", more=""):
    return f'[pool]\nlink_mbps = 100\n[enforce.htb]\ninterface = "{interface}"\n{more}\n'


def counters(matched, unmatched, tenant="acme"):
    return dataclasses.replace(full_link(tenant), sent_bytes=np.array([float(matched)]), unmatched_bytes=unmatched)


class Router:
    """The kernel's counters, and a controller that looks at them once in each period."""

    def __init__(self, folder):
        self.folder, self.matched, self.unmatched, self.tenant = folder, 0, 0, "acme"
        self.matching = Matching()
        self.reload()

    def reload(self, **settings):
        self.config = load(patient_config(self.folder, tenants=TENANTS, extra=shaping(**settings)))

    def play(self, periods, matched=0, unmatched=0):
        """Whether the finding stands after each period."""
        stands = []
        for _ in range(periods):
            self.matched, self.unmatched = self.matched + matched, self.unmatched + unmatched
            self.matching.update(self.config, counters(self.matched, self.unmatched, self.tenant))
            stands.append(self.matching.finding is not None)
        return stands


@pytest.fixture
def router(tmp_path, caplog):
    caplog.set_level(logging.INFO, "controller.monitoring.matching")
    return Router(tmp_path)


@pytest.mark.parametrize(
    ("unmatched", "first_cause"), [(BUSY, "Upload is shaped behind NAT"), (90, "The interface is")]
)
def test_it_is_logged_once_with_the_likeliest_cause_first_and_once_when_it_ends(router, caplog, unmatched, first_cause):
    assert router.play(4, unmatched=unmatched) == [False, True, True, True]
    assert router.play(2, matched=1e6, unmatched=unmatched) == [False, False]
    begins, ends = caplog.records
    assert (begins.levelname, ends.levelname) == ("WARNING", "INFO")
    assert begins.message.startswith("No tenant's packet matches on wan7.")
    assert f"Likely causes: (1) {first_cause}" in begins.message
    assert ends.message == "tenants' packets now match on wan7"


def test_a_few_packets_that_escape_nat_do_not_hide_it(router):
    assert router.play(3, matched=6000, unmatched=BUSY) == [False, True, True]


@pytest.mark.parametrize("restart", [False, True])
def test_once_packets_have_matched_it_takes_an_hour_of_other_traffic(router, restart):
    router.play(2, matched=BUSY)
    if restart:
        router.matching = Matching()
    assert not any(router.play(500, unmatched=9000))
    assert router.play(6, unmatched=BUSY) == [False] * 5 + [True]


def test_short_pauses_do_not_add_up(router):
    for _ in range(3):
        assert not any(router.play(1, matched=BUSY) + router.play(5, unmatched=BUSY))


def test_what_matched_before_a_reload_turned_the_direction_proves_nothing(router):
    router.play(2, matched=BUSY)
    router.reload(more='match = "destination"')
    assert router.play(2, matched=1e6) + router.play(1, unmatched=BUSY) == [False, False, True]


def test_it_stands_through_another_reload_a_failure_a_rename_and_new_classes(router, caplog):
    router.play(1, matched=BUSY)
    router.play(6, unmatched=BUSY)
    router.reload(more='recheck = "5s"')
    router.matching.update(router.config, None)
    router.tenant = "acme-ltd"
    assert router.play(2, unmatched=BUSY) == [True, True]
    router.matched = router.unmatched = 0
    assert router.play(1, unmatched=BUSY) == [True]
    assert len(caplog.records) == 1


def test_a_dry_run_ends_it_and_another_interface_is_judged_anew(router, caplog):
    router.play(2)
    router.reload(more="dry_run = true")
    assert not any(router.play(5))
    router.reload(interface="lan7")
    assert router.play(3) == [False, False, True]
    assert [record.levelname for record in caplog.records] == ["WARNING", "INFO", "WARNING"]
    assert "on lan7." in caplog.records[-1].message


@pytest.mark.asyncio(loop_scope="module")
async def test_anyone_sees_it_but_only_the_token_shows_the_interface(open_site, tmp_path, monkeypatch):
    monkeypatch.setattr(HtbEnforcer, "configure", lambda *_: None)  # shaping needs a network namespace
    monkeypatch.setattr(Enforcers, "shaper_state", counters(0, 0))
    (tmp_path / "token").write_text("a-long-enough-secret-token")
    site = await open_site(tenants=TENANTS, extra=shaping() + '[http]\nlisten = "127.0.0.1:0"\ntoken_file = "token"\n')
    await site.play()
    assert 'bandmarket_no_match{interface="",pool="default"} 0' in (await site.get("/metrics"))[1]
    await site.play()

    token = {"Authorization": "Bearer a-long-enough-secret-token"}
    (notice,) = (await site.api("status", **token))["notices"]
    assert (notice["kind"], notice["title"]) == ("no_match", "No tenant's packet matches on wan7")
    assert 'bandmarket_no_match{interface="wan7",pool="default"} 1' in (await site.get("/metrics", **token))[1]
    status, metrics = await site.api("status"), (await site.get("/metrics"))[1]
    assert status["notices"][0]["text"] == notice["text"]
    assert 'bandmarket_no_match{interface="",pool="default"} 1' in metrics
    assert "wan7" not in f"{status}{metrics}"
