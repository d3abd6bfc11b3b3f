"""What gets through HTB on the real kernel."""

import signal
import socket
from functools import partial

import pytest

from tests.support.machine import SCRIPTS, wait_for
from tests.support.pools import history
from tests.support.shaping import ACME, BOLT, LINK_MBPS, STRANGER, configure, interface_of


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

    provider.batch("tc", "filter del dev uplink parent ba5e: prio 4")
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


def test_tenants_borrow_from_each_other_first_and_anyone_may_use_an_idle_link(network):
    network.provider.shape(interface_of(), {"acme; reboot": 5, "bolt": 20})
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
    network.provider.shape(interface_of(), {"acme; reboot": LINK_MBPS, "bolt": 0})
    network.flood(ACME)
    network.provider.batch("ip", "address add 10.1.0.7/24 dev uplink", "address add fd01::7:7/64 dev uplink nodad")

    def resolves(family, address):
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.sendto(b"", (address, 9))
        return "REACHABLE" in network.wire.batch("ip", f"neighbour show {address}")

    for neighbour in ((socket.AF_INET, "10.1.0.7"), (socket.AF_INET6, "fd01::7:7")):
        assert wait_for(partial(network.wire.call, resolves, *neighbour), 15)
