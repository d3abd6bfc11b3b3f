"""What gets through HTB on the real kernel."""

import signal
import socket
import time
from functools import partial

import pytest

from bandmarket_shaper.htb import kernel
from bandmarket_shaper.htb.tree import BEST_EFFORT
from bandmarket_shaper.shaper import Shaper
from tests.support.machine import SCRIPTS, wait_for
from tests.support.pools import history
from tests.support.shaping import ACME, BOLT, LINK_MBPS, SINK, STRANGER, configure, interface_of, reserving

pytestmark = pytest.mark.system

SO_SNDBUFFORCE = 32


def forecasts_reach(periods, mbps):
    """In the last two periods, so that the one in force does too."""
    return all(t["mean_mbps"] >= least for each in periods[-2:] for t, least in zip(each["tenants"], mbps, strict=True))


def test_guarantees_hold_under_a_flood_and_follow_the_commits(network, tmp_path):
    provider, path = network.provider, configure(tmp_path)
    bandmarket = [SCRIPTS / "bandmarket"]
    controller = network.start("controller", *provider.prefix, *bandmarket, "run", "--config", path)
    wait_for(lambda: "shaped uplink" in controller.output)
    acme, _ = network.send(ACME), network.send(BOLT)
    network.flood()
    # They were idle until their senders started, and a greedy tenant's forecast takes some periods to grow.
    wait_for(lambda: forecasts_reach(history(path), [0.8 * 7, 0.8 * 4]))
    shares = {"acme": network.mbps(ACME) / 7, "bolt": network.mbps(BOLT) / 4}

    configure(tmp_path, portion=0.5)
    controller.child.send_signal(signal.SIGHUP)
    wait_for(lambda: history(path)[-1]["tenants"][0]["portion"] == 0.5)
    shares["lowered"] = network.mbps(ACME) / 3.5
    assert min(shares.values()) >= 0.95, shares
    assert acme.child.poll() is None

    provider.batch("tc", "filter del dev uplink parent ba5e:")
    wait_for(lambda: provider.class_of("fd01::/112"))
    assert controller.stop() == 0
    committed = [period["tenants"][0]["rate_mbps"] for period in history(path)]
    assert provider.class_of(ACME)[1] in [pytest.approx(rate, rel=1e-4) for rate in committed[-3:]]
    assert committed[-1] < 0.7 * committed[0]

    assert "Removed" in provider.run(*bandmarket, "htb", "--config", path, "--remove").stderr
    unshaped = network.mbps(ACME) / 7
    print(f"{shares=} {unshaped=:.3f}")
    assert unshaped < 0.8
    assert provider.run(*bandmarket, "htb", "--config", path).stdout.startswith("tc qdisc add dev uplink root")


def drained_mbps(host, sources):
    """What HTB sends of each source's packets while they all have a long queue.

    The queues are filled beforehand and the kernel empties them by itself, so no sender has to keep pace.
    """
    classes = {ACME: host.class_of(ACME)[0], STRANGER: BEST_EFFORT}
    for handle, minor in enumerate(classes.values(), start=1):
        host.batch("tc", f"qdisc del dev uplink parent ba5e:{minor:x}")
        host.batch("tc", f"qdisc add dev uplink parent ba5e:{minor:x} handle {handle}: bfifo limit 100000000")
    for source in sources:
        with host.call(socket.socket, socket.AF_INET, socket.SOCK_DGRAM) as sender:
            sender.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, 1 << 28)  # the queue is to fill, not the socket
            sender.bind((source, 0))
            for _ in range(1000):  # 60 MB, which is 12 s of the link
                sender.sendto(bytes(60_000), (SINK[4], 9))
    before, _, after = host.call(kernel.read, "uplink"), time.sleep(1), host.call(kernel.read, "uplink")
    assert all(after.traffic[classes[source]].backlog_bytes for source in sources)
    sent = (
        after.traffic[classes[source]].sent_bytes - before.traffic[classes[source]].sent_bytes for source in sources
    )
    return [8e-6 * count / (after.read_at - before.read_at) for count in sent]


@pytest.mark.parametrize(
    ("portion", "expected"),
    [
        (0.5, {ACME: LINK_MBPS}),
        (0.5, {STRANGER: LINK_MBPS}),
        (0.5, {ACME: 25, STRANGER: 15}),  # all of K
        (1, {ACME: 36, STRANGER: 4}),  # all but the floor
    ],
    ids=str,
)
def test_who_borrows_first_and_anyone_may_use_an_idle_link(network, portion, expected):
    network.provider.apply(Shaper(1), interface_of(), reserving({"acme; reboot": 5, "bolt": 20}, portion))
    wait_for(lambda: resolves(network.provider, socket.AF_INET, "10.1.0.254"))
    assert drained_mbps(network.provider, list(expected)) == pytest.approx(list(expected.values()), rel=0.1)


@pytest.mark.parametrize(("before", "after", "mbps"), [(1, 0.5, 25), (0.5, 1, 36)])
def test_a_new_portion_takes_effect_in_a_class_that_never_drains(network, before, after, mbps):
    host, rates = network.provider, {"acme; reboot": 5, "bolt": 20}
    host.apply(Shaper(1), interface_of(), reserving(rates, before))
    network.flood(ACME, mbps=80)
    network.flood(mbps=60)
    host.apply(Shaper(1), interface_of(), reserving(rates, after))
    acme, _ = host.class_of(ACME)
    first, _, last = host.call(kernel.read, "uplink"), time.sleep(2), host.call(kernel.read, "uplink")
    sent = last.traffic[acme].sent_bytes - first.traffic[acme].sent_bytes
    assert 8e-6 * sent / (last.read_at - first.read_at) == pytest.approx(mbps, rel=0.15)


def resolves(host, family, address):
    with host.call(socket.socket, family, socket.SOCK_DGRAM) as probe:
        probe.sendto(b"", (address, 9))
    return "REACHABLE" in host.batch("ip", f"neighbour show {address}")


def test_neighbours_are_answered_while_best_effort_is_starved(network):
    network.flood()
    network.provider.shape(interface_of(), {"acme; reboot": LINK_MBPS, "bolt": 0})
    network.flood(ACME)
    network.provider.batch("ip", "address add 10.1.0.7/24 dev uplink", "address add fd01::7:7/64 dev uplink nodad")

    for neighbour in ((socket.AF_INET, "10.1.0.7"), (socket.AF_INET6, "fd01::7:7")):
        assert wait_for(partial(resolves, network.wire, *neighbour), 15)
