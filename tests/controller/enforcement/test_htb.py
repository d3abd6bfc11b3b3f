"""HTB on the real kernel, in network namespaces that the tests make and remove."""

import asyncio
import contextlib
import ctypes
import logging
import os
import re
import signal
import socket
import subprocess
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from bandmarket_runtime.errors import UserError
from controller.enforcement.htb import kernel, shaper
from controller.enforcement.htb.plan import Link
from controller.enforcement.htb.settings import MAX_LINK_MBPS, MAX_PREFIXES, Htb
from controller.enforcement.htb.tree import BEST_EFFORT, RESERVED, Selector
from controller.model.period import Period
from controller.model.reservation import Reservation, Summary
from controller.model.settings import parse_prefix
from tests.support.machine import SCRIPTS, Process, program, wait_for
from tests.support.pools import FAST, history, write_config

CLONE_NEWNET = 0x4000_0000
LINK_MBPS = 40
ACME, BOLT, STRANGER, SINK = "10.1.0.1", "fd01::1", "10.1.0.99", {4: "10.2.0.1", 6: "fd02::1"}
PREFIXES = {"acme; reboot": [ACME, "10.7.0.0/16"], "bolt": ["fd01::/112"]}


class Namespace:
    def __init__(self, name):
        self.name = name
        self.prefix = [program("ip"), "netns", "exec", name]

    def run(self, *arguments):
        return subprocess.run([*self.prefix, *map(str, arguments)], capture_output=True, text=True, timeout=60)

    def batch(self, tool, *lines):
        arguments = [program(tool), "-netns", self.name, "-batch", "-"]
        done = subprocess.run(arguments, input="\n".join(lines), capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def call(self, function, *arguments):
        """On a thread that has entered the namespace; so do the processes that it starts."""

        def inside():
            with Path("/run/netns", self.name).open() as file:
                assert ctypes.CDLL(None).setns(file.fileno(), CLONE_NEWNET) == 0
            return function(*arguments)

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(inside).result()

    def shape(self, link, rates):
        """The commands that it took."""
        commands = self.call(shaper.needed, link, reserving(rates))
        self.call(shaper.reconcile, link, reserving(rates))
        return commands

    def class_of(self, prefix):
        """Its id and its Mbit/s, if a filter leads to it."""
        tree, selector = self.call(kernel.read, "uplink"), Selector.of(parse_prefix(prefix), "source")
        targets = [found.target for found in tree.filters if found.selector == selector] if tree else []
        return (targets[0], tree.classes[targets[0]].rate * 8 / 1e6) if targets else None


@pytest.fixture
def namespace():
    made = []

    def make():
        name = f"bandmarket-{uuid.uuid4().hex[:12]}"
        if os.geteuid() or subprocess.run([program("ip"), "netns", "add", name]).returncode:
            pytest.skip("needs root, to make network namespaces")
        made.append(name)
        return Namespace(name)

    yield make
    for name in made:
        subprocess.run([program("ip"), "netns", "del", name], check=True)


@pytest.fixture
def host(namespace):
    host = namespace()
    host.batch("ip", "link add name uplink type veth peer name downlink", "link set uplink up", "link set lo up")
    return host


def link_of(prefixes=PREFIXES, mbps=LINK_MBPS, **settings):
    parsed = {tenant: [parse_prefix(text) for text in texts] for tenant, texts in prefixes.items()}
    return Link(Htb(**{"interface": "uplink"} | settings), mbps, parsed)


def reserving(rates):
    now, total, ones = datetime(2026, 3, 1, tzinfo=UTC), sum(rates.values()), np.ones(len(rates))
    known = {"period": Period.containing(now, timedelta(minutes=10)), "reserved_mbps": total, "unpooled_mbps": total}
    summary = Summary(**dict.fromkeys(Summary.__dataclass_fields__, 0) | known)
    unused = dict.fromkeys(("mean_mbps", "prices", "sd_mbps", "silent_periods", "basis"), 0 * ones)
    return Reservation(
        summary=summary, tenants=tuple(rates), portions=ones, rates_mbps=ones * [*rates.values()], **unused
    )


RATES = {"acme; reboot": 20, "bolt": 5}


def test_a_new_reservation_changes_only_what_differs(host):
    assert not any("acme" in command for command in host.shape(link_of(), RATES))
    assert host.shape(link_of(), RATES) == []
    commands = host.shape(link_of(), RATES | {"bolt": 8})
    assert [command.split()[:2] for command in commands] == [["class", "change"]] * 3
    shown = host.batch("tc", "class show dev uplink")
    assert sorted(map(int, re.findall(r"rate (\d+)Mbit ceil 40Mbit", shown))) == [8, 12, 20, 28, 40]


@pytest.mark.parametrize("mbps", [0.01, 100_000, MAX_LINK_MBPS])
def test_any_link_rate_applies_and_reads_back(host, mbps):
    host.shape(link_of(mbps=mbps), {"acme; reboot": 0.6 * mbps, "bolt": 0})
    assert host.class_of(ACME)[1] == pytest.approx(0.6 * mbps, rel=1e-12)
    shown = host.batch("tc", "class show dev uplink")
    assert "burst 0b" not in shown
    assert mbps != 100_000 or "rate 60Gbit ceil 100Gbit" in shown


def test_full_tables_apply_and_tenants_keep_their_classes_when_others_go(host):
    prefixes = {f"t{n}": [f"10.0.{n // 256}.{n % 256}/32", f"fd00:{n:x}::/48"] for n in range(MAX_PREFIXES)}
    host.shape(link_of(prefixes, 10_000), dict.fromkeys(prefixes, 1))
    staying = dict(list(prefixes.items())[::2])
    commands = host.shape(link_of(staying, 10_000), dict.fromkeys(prefixes, 1))
    assert [command.split()[1] for command in commands] == ["del"] * 3 * (len(prefixes) - len(staying))


def test_the_configuration_may_be_ahead_of_the_reservation(host):
    host.shape(link_of(), RATES)
    acme, _ = host.class_of(ACME)
    host.shape(link_of({"acme; reboot": [ACME], "new": ["::/0"]}, mbps=20), RATES)
    assert host.class_of(ACME) == (acme, 16)
    assert host.class_of("::/0")[1] == 0.001
    assert host.class_of("fd01::/112") is None
    classes = host.call(kernel.read, "uplink").classes
    assert (len(classes), classes[RESERVED].rate * 8, classes[BEST_EFFORT].rate * 8) == (6, 20e6, 1000)


def test_tenants_can_be_matched_by_destination(host):
    host.shape(link_of(), RATES)
    host.shape(link_of({"bolt": ["0.0.0.0/0", "fd01::/16"]}, match="destination"), RATES)
    shown = host.batch("tc", "filter show dev uplink")
    assert re.findall(r"match (.*)", shown)[-2:] == ["00000000/00000000 at 16", "fd010000/ffff0000 at 24"]


@pytest.mark.parametrize(
    "drift",
    [
        ["qdisc del dev uplink root"],
        ["class change dev uplink classid ba5e:3 htb rate 1mbit"],
        ["filter del dev uplink parent ba5e: prio 2"],
        ["filter del dev uplink parent ba5e: prio 4"],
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
        return replace(tree, filters={(found.selector, found.target) for found in tree.filters})

    host.shape(link_of(), RATES)
    before = held()
    host.batch("tc", *drift)
    assert host.shape(link_of(), RATES)
    assert held() == before


def test_a_foreign_qdisc_is_left_alone(host, tmp_path):
    host.batch("tc", "qdisc add dev uplink root handle 1: htb")
    with pytest.raises(UserError, match=r"not ours \(htb 1:\)"):
        host.shape(link_of(), RATES)
    assert "not ours" in host.run(SCRIPTS / "bandmarket", "htb", "--config", configure(tmp_path), "--remove").stderr
    assert host.batch("tc", "qdisc show dev uplink", "class show dev uplink").count("htb") == 1


def test_failures_are_put_in_words(host):
    with pytest.raises(UserError, match="there is no interface absent"):
        host.shape(link_of(interface="absent"), RATES)
    with pytest.raises(UserError, match="`tc class del dev uplink classid ba5e:9` failed: "):
        host.call(kernel.run, ["qdisc show", "class del dev uplink classid ba5e:9"])

    def without_the_capability():
        drop_from_bounding_set, net_admin = 24, 12
        assert ctypes.CDLL(None).prctl(drop_from_bounding_set, net_admin, 0, 0, 0) == 0  # of this thread only
        shaper.reconcile(link_of(), reserving(RATES))

    with pytest.raises(UserError, match="needs CAP_NET_ADMIN"):
        host.call(without_the_capability)


def test_a_change_that_does_not_read_back_is_a_failure(host, monkeypatch):
    run = kernel.run
    monkeypatch.setattr(kernel, "run", lambda commands: run([*commands, "filter del dev uplink parent ba5e: prio 4"]))
    with pytest.raises(UserError, match=r"does not read back as it was set: it still needs `tc filter add .* fd01::"):
        host.shape(link_of(), RATES)


def test_a_dry_run_logs_commands_that_work_and_runs_none(host, caplog):
    with caplog.at_level(logging.INFO):
        host.call(asyncio.run, shaper.enforcer(link_of(dry_run=True)).apply(reserving(RATES)))
    assert host.call(kernel.read, "uplink") is None
    host.batch("tc", *(line.removeprefix("dry run: tc ") for line in caplog.messages if line.startswith("dry run")))
    assert host.shape(link_of(), RATES) == []


class Network:
    """provider → wire → sink. The wire carries LINK_MBPS and drops the excess, as a real link would."""

    def __init__(self, stack, folder, provider, wire, sink):
        self.provider, self.wire, self._sink, self._stack, self._folder = provider, wire, sink, stack, folder
        self._ports = iter(range(5201, 5300))
        for end, name, net in ((provider, "uplink", 1), (sink, "downlink", 2)):
            wire.batch(
                "ip",
                f"link add name wire{net} type veth peer name {name} netns {end.name}",
                *self._addressing(f"wire{net}", f"10.{net}.0.254", f"fd0{net}::fe"),
            )
            end.batch(
                "ip",
                "link set lo up",
                *self._addressing(name, f"10.{net}.0.1", f"fd0{net}::1"),
                f"route add default via 10.{net}.0.254",
                f"route add ::/0 via fd0{net}::fe",
            )
        provider.batch("ip", f"address add {STRANGER}/24 dev uplink")
        for setting in ("ipv4/ip_forward", "ipv6/conf/all/forwarding"):
            wire.call(Path("/proc/sys/net", setting).write_text, "1")
        wire.batch(
            "tc",
            "qdisc add dev wire2 root handle 1: htb default 1",
            f"class add dev wire2 parent 1: classid 1:1 htb rate {LINK_MBPS}mbit burst 50k cburst 50k quantum 1514",
            "qdisc add dev wire2 parent 1:1 pfifo limit 100",
        )

    @staticmethod
    def _addressing(name, ipv4, ipv6):
        return (
            f"link set {name} gso_max_segs 1 up",  # packets as they are on a wire
            f"address add {ipv4}/24 dev {name}",
            f"address add {ipv6}/64 dev {name} nodad",
        )

    def send(self, source, *options):
        """Start iperf3, for a minute at most."""
        port, iperf3 = next(self._ports), [program("iperf3"), "--forceflush"]
        server = self.start(f"server{port}", *self._sink.prefix, *iperf3, "-s", "-1", "-p", port)
        wait_for(lambda: "listening" in server.output)
        sink = SINK[parse_prefix(source).version]
        client = [*iperf3, "-c", sink, "-p", port, "-B", source, "-t", 60, *options]
        sender = self.start(f"client{port}", *self.provider.prefix, *client)
        wait_for(lambda: "connected" in sender.output)
        return sender

    def flood(self, source=STRANGER):
        """Four times the link's rate, in UDP, which does not back off."""
        return self.send(source, "-u", "-b", f"{4 * LINK_MBPS // 8}M", "-P", 8, "-l", 1400)

    def start(self, name, *arguments):
        process = Process(self._folder / f"{name}.log", *arguments)
        self._stack.callback(process.kill)
        return process

    def mbps(self, source, seconds=1.5):
        """What reaches the sink over TCP from this address, counted as the link counts it: in Ethernet frames."""

        def received():
            return time.monotonic(), self._sink.run(program("ss"), "-Htin", "dst", f"[{source}]").stdout

        time.sleep(0.5)
        (start, before), _, (end, after) = received(), time.sleep(seconds), received()
        first, last = (sum(map(int, re.findall(r"bytes_received:(\d+)", text))) for text in (before, after))
        payload = {4: 1448, 6: 1428}[parse_prefix(source).version]  # of a 1514-byte frame, with TCP timestamps
        return (last - first) * 1514 / payload * 8e-6 / (end - start)


@pytest.fixture
def network(namespace, tmp_path):
    with contextlib.ExitStack() as stack:
        yield Network(stack, tmp_path, namespace(), namespace(), namespace())


def configure(folder, portion=1.0):
    tenants = [
        {"id": "acme; reboot", "agent": "acme", "expected_mbps": 7, "prefixes": [ACME], "max_portion": portion},
        {"id": "bolt", "expected_mbps": 4, "prefixes": ["fd01::/112"]},
    ]
    extra = f'{FAST}[pool]\nlink_mbps = {LINK_MBPS}\n[enforce.htb]\ninterface = "uplink"\nrecheck = "200ms"\n'
    return write_config(folder, tenants=tenants, extra=extra)


def test_guarantees_hold_under_a_flood_and_follow_the_commits(network, tmp_path):
    provider, path = network.provider, configure(tmp_path)
    bandmarket = [SCRIPTS / "bandmarket"]
    controller = network.start("controller", *provider.prefix, *bandmarket, "run", "--config", path)
    (_, acme_rate), (_, bolt_rate) = (wait_for(lambda p=p: provider.class_of(p)) for p in (ACME, "fd01::/112"))
    acme, _ = network.send(ACME), network.send(BOLT)
    network.flood()
    shares = {"acme": network.mbps(ACME) / acme_rate, "bolt": network.mbps(BOLT) / bolt_rate}

    configure(tmp_path, portion=0.5)
    controller.child.send_signal(signal.SIGHUP)
    wait_for(lambda: provider.class_of(ACME)[1] < 0.7 * acme_rate)
    lowered = provider.class_of(ACME)[1]
    shares["lowered"] = network.mbps(ACME) / lowered
    assert all(0.95 <= share <= 1.15 for share in shares.values()), shares
    assert acme.child.poll() is None

    provider.batch("tc", "class change dev uplink classid ba5e:3 htb rate 1mbit")
    wait_for(lambda: "rate 1Mbit" not in provider.batch("tc", "class show dev uplink"))
    assert controller.stop() == 0
    committed = [period["tenants"][0]["rate_mbps"] for period in history(path)]
    assert (committed[0], committed[-1]) == pytest.approx((acme_rate, lowered), rel=1e-4)

    assert "Removed" in provider.run(*bandmarket, "htb", "--config", path, "--remove").stderr
    unshaped = network.mbps(ACME) / lowered
    print(f"{acme_rate=:.1f} {bolt_rate=:.1f} {lowered=:.1f} {shares=} {unshaped=:.3f}")
    assert unshaped < 0.5
    assert provider.run(*bandmarket, "htb", "--config", path).stdout.startswith("tc qdisc add dev uplink root")


def test_tenants_borrow_from_each_other_first_and_anyone_may_use_an_idle_link(network):
    network.provider.shape(link_of(), {"acme; reboot": 5, "bolt": 20})
    acme = network.send(ACME)
    measured = {"tenant alone": network.mbps(ACME, 1)}
    network.send(STRANGER)
    measured |= {"tenant": network.mbps(ACME, 1), "best effort": network.mbps(STRANGER, 1)}
    acme.kill()
    measured["best effort alone"] = network.mbps(STRANGER, 1)
    print(measured)
    expected = {"tenant alone": LINK_MBPS, "tenant": 25, "best effort": 15, "best effort alone": LINK_MBPS}
    assert measured == pytest.approx(expected, rel=0.1)


def test_neighbours_are_answered_while_best_effort_is_starved(network):
    network.flood()
    network.provider.shape(link_of(), {"acme; reboot": LINK_MBPS, "bolt": 0})
    network.flood(ACME)
    network.provider.batch("ip", "address add 10.1.0.7/24 dev uplink", "address add fd01::7:7/64 dev uplink nodad")

    def resolves(family, address):
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.sendto(b"", (address, 9))
        return "REACHABLE" in network.wire.batch("ip", f"neighbour show {address}")

    for neighbour in ((socket.AF_INET, "10.1.0.7"), (socket.AF_INET6, "fd01::7:7")):
        assert wait_for(partial(network.wire.call, resolves, *neighbour), 15)
