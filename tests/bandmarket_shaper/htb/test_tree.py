"""The committed tree on the real kernel, without traffic."""

import asyncio
import ctypes
import logging
import re
from dataclasses import replace

import pytest

from bandmarket_runtime.errors import UserError
from bandmarket_shaper import shaper
from bandmarket_shaper.htb import kernel
from bandmarket_shaper.htb.tree import BEST_EFFORT, RESERVED
from bandmarket_shaper.interface import MAX_LINK_MBPS
from controller.enforcement.shaping import Htb, HtbEnforcer, ShapedInterface
from controller.model.settings import Pool, PoolSettings, Tenant
from tests.support.machine import SCRIPTS
from tests.support.shaping import ACME, RATES, configure, interface_of, reserving

pytestmark = pytest.mark.system


def test_a_new_reservation_changes_only_what_differs(host):
    assert not any("acme" in command for command in host.shape(interface_of(), RATES))
    assert host.shape(interface_of(), RATES) == []
    commands = host.shape(interface_of(), RATES | {"bolt": 8})
    assert [command.split()[:2] for command in commands] == [["class", "change"]] * 2  # the reserved class, and bolt
    shown = host.batch("tc", "class show dev uplink")
    assert sorted(map(int, re.findall(r"rate (\d+)Mbit ceil 40Mbit", shown))) == [4, 8, 20, 28, 40]


@pytest.mark.parametrize("mbps", [0.01, 100_000, MAX_LINK_MBPS])
def test_any_link_rate_applies_and_reads_back(host, mbps):
    host.shape(interface_of(mbps=mbps), {"acme; reboot": 0.6 * mbps, "bolt": 0})
    assert host.class_of(ACME)[1] == pytest.approx(0.6 * mbps, rel=1e-12, abs=5e-4)  # a share of the least rate
    shown = host.batch("tc", "class show dev uplink")
    assert "burst 0b" not in shown
    assert mbps != 100_000 or "rate 60Gbit ceil 100Gbit" in shown


def test_thousands_of_tenants_apply_and_tenants_keep_their_classes_when_others_go(host):
    prefixes = {f"t{n}": [f"10.0.{n // 256}.{n % 256}/32", f"fd00:{n:x}::/48"] for n in range(5120)}
    host.shape(interface_of(prefixes, 10_000), dict.fromkeys(prefixes, 1))
    staying = dict(list(prefixes.items())[::2])
    reserved, *commands = host.shape(interface_of(staying, 10_000), dict.fromkeys(prefixes, 1))
    assert reserved.startswith("class change dev uplink parent ba5e:1 classid ba5e:2 ")  # the sum of their rates
    assert [command.split()[1] for command in commands] == ["del"] * 3 * (len(prefixes) - len(staying))


def test_the_configuration_may_be_ahead_of_the_reservation(host):
    host.shape(interface_of(), RATES)
    acme, _ = host.class_of(ACME)
    host.shape(interface_of({"acme; reboot": [ACME], "new": ["::/0"]}, mbps=20), RATES)
    assert host.class_of(ACME) == (acme, 16)
    assert host.class_of("::/0")[1] == 0.25
    assert host.class_of("fd01::/112") is None
    classes = host.call(kernel.read, "uplink").classes
    assert (len(classes), classes[RESERVED].rate * 8, classes[BEST_EFFORT].rate * 8) == (6, 16.25e6, 2e6)


def test_a_plans_limit_is_the_ceiling_and_best_effort_keeps_the_floor_that_is_set(host):
    tenants = (Tenant(id="acme", expected_mbps=5, limit_mbps=12, prefixes=(ACME,)),)
    pool = PoolSettings(pool=Pool(link_mbps=40), tenants=tenants)
    host.shape(ShapedInterface(Htb("uplink", best_effort_mbps=15), pool), {"acme": 20})  # from before it had a limit
    classes = host.call(kernel.read, "uplink").classes
    acme = classes[host.class_of(ACME)[0]]
    assert (acme.rate * 8, acme.ceil * 8, classes[BEST_EFFORT].rate * 8) == (12e6, 12e6, 15e6)


def test_tenants_can_be_matched_by_destination(host):
    host.shape(interface_of(), RATES)
    host.shape(interface_of({"bolt": ["0.0.0.0/0", "fd01::/16"]}, match="destination"), RATES)
    shown = host.batch("tc", "filter show dev uplink")
    assert {"00000000/00000000 at 16", "fd010000/ffff0000 at 24"} <= set(re.findall(r"match (.*)", shown))
    assert "0a010001/ffffffff at 12" not in shown


@pytest.mark.parametrize(
    "drift",
    [
        ["qdisc del dev uplink root"],
        ["qdisc del dev uplink parent ba5e:3"],
        ["class change dev uplink classid ba5e:3 htb rate 1mbit"],
        ["filter del dev uplink parent ba5e: prio 2"],
        ["filter del dev uplink parent ba5e: prio 17"],
        ["filter add dev uplink parent ba5e: prio 17 protocol ip u32 match u32 0 0 flowid ba5e:3"],
        ["filter add dev uplink parent ba5e: prio 3 protocol ip u32 match ip dport 80 0xffff flowid ba5e:3"],
        ["filter add dev uplink parent ba5e: prio 9 protocol all u32 match u32 0 0 flowid ba5e:3"],
        [f"class add dev uplink parent ba5e:{n} classid ba5e:{n + 2} htb rate 1mbit" for n in (3, 5)],
        ["class del dev uplink classid ba5e:3", "class add dev uplink parent ba5e:2 classid ba5e:3 htb rate 1mbit"],
        ["qdisc del dev uplink root", "qdisc add dev uplink root handle ba5e: htb default 7"],
    ],
)
def test_drift_is_undone(host, drift):
    def held():
        tree = host.call(kernel.read, "uplink")
        leaves = {minor: (leaf.kind, leaf.limit) for minor, leaf in tree.leaves.items()}
        return replace(tree, tables={}, filters={(found.priority, found.rule) for found in tree.filters}, leaves=leaves)

    host.shape(interface_of(), RATES)
    before = held()
    host.batch("tc", *drift)
    assert host.shape(interface_of(), RATES)
    assert held() == before


def test_a_foreign_qdisc_is_left_alone(host, tmp_path):
    host.batch("tc", "qdisc add dev uplink root handle 1: htb")
    with pytest.raises(UserError, match=r"not ours \(htb 1:\)"):
        host.shape(interface_of(), RATES)
    assert "not ours" in host.run(SCRIPTS / "bandmarket", "htb", "--config", configure(tmp_path), "--remove").stderr
    assert host.batch("tc", "qdisc show dev uplink", "class show dev uplink").count("htb") == 1


def test_failures_are_put_in_words(host):
    with pytest.raises(UserError, match="there is no interface absent"):
        host.shape(interface_of(interface="absent"), RATES)
    with pytest.raises(UserError, match="`tc class del dev uplink classid ba5e:9` failed: "):
        host.call(kernel.run, ["qdisc show", "class del dev uplink classid ba5e:9"])

    def without_the_capability():
        drop_from_bounding_set, net_admin = 24, 12
        assert ctypes.CDLL(None).prctl(drop_from_bounding_set, net_admin, 0, 0, 0) == 0  # of this thread only
        shaped = interface_of()
        shaper.Shaper(1).apply(shaped.interface, shaped.commitment(reserving(RATES)))

    with pytest.raises(UserError, match="needs CAP_NET_ADMIN"):
        host.call(without_the_capability)


def test_a_change_that_does_not_read_back_is_a_failure(host, monkeypatch):
    run = kernel.run
    monkeypatch.setattr(
        kernel, "run", lambda commands, **_: run([*commands, "filter del dev uplink parent ba5e: prio 17"])
    )
    with pytest.raises(UserError, match=r"does not read back as it was set: it still needs `tc filter add .* link 4:"):
        host.shape(interface_of(), RATES)


def test_a_dry_run_logs_commands_that_work_and_runs_none(host, caplog):
    with caplog.at_level(logging.INFO):
        host.call(
            asyncio.run,
            HtbEnforcer(1, print, lambda: True).configure(interface_of(dry_run=True)).apply(reserving(RATES)),
        )
    assert host.call(kernel.read, "uplink") is None
    host.batch("tc", *(line.removeprefix("dry run: tc ") for line in caplog.messages if line.startswith("dry run")))
    assert host.shape(interface_of(), RATES) == []
