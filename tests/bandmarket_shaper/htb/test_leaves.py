"""The queues under our classes, on the real kernel."""

from dataclasses import replace

import pytest

from bandmarket_runtime.errors import UserError
from bandmarket_shaper.htb import changes, kernel
from bandmarket_shaper.htb.plan import plan
from bandmarket_shaper.htb.tree import BEST_EFFORT, FIFO, FQ_CODEL, LEAF_HANDLES, Leaf
from bandmarket_shaper.regulator import Prio
from tests.support.machine import wait_for
from tests.support.shaping import ACME, RATES, interface_of, reserving

pytestmark = pytest.mark.system


def planned(present):
    shaped = interface_of()
    return plan(shaped.interface, shaped.commitment(reserving(RATES)), present)


def leaves(host):
    return host.call(kernel.read, "uplink").leaves


def test_a_tree_without_leaves_is_upgraded_in_place(host):
    """Release 0.1.0 made the same classes and filters, and no leaves."""
    commands = list(changes.changes("uplink", None, planned(None)))
    host.batch("tc", *(command for command in commands if FIFO not in command))
    assert [command.split()[:2] for command in host.shape(interface_of(), RATES)] == [["qdisc", "add"]] * 3
    assert leaves(host).keys() == {BEST_EFFORT, host.class_of(ACME)[0], host.class_of("fd01::/112")[0]}
    assert all(leaf.handle in LEAF_HANDLES for leaf in leaves(host).values())


def test_the_operators_leaf_is_kept(host):
    host.shape(interface_of(), RATES)
    acme, _ = host.class_of(ACME)
    host.batch("tc", f"qdisc replace dev uplink parent ba5e:{acme:x} handle 7: bfifo limit 12345")
    host.shape(interface_of(), {"acme; reboot": 33, "bolt": 1})
    assert host.class_of(ACME) == (acme, 33)
    assert f"bfifo 7: parent ba5e:{acme:x} limit 12345b" in host.batch("tc", "qdisc show dev uplink")


def test_once_one_leaf_is_fq_codel_the_others_follow(host):
    """On a kernel without fq_codel, this shows only that tc understands the commands."""
    host.batch("tc", *changes.changes("uplink", None, planned(None)))
    tree = host.call(kernel.read, "uplink")
    trial = changes.fq_codel_trial("uplink", tree)
    tried = replace(
        tree, leaves=tree.leaves | {BEST_EFFORT: Leaf(FQ_CODEL, 0xD003, 1_000_000)}, handles=tree.handles | {0xD003}
    )
    assert changes.fq_codel_trial("uplink", tried) is None
    commands = list(changes.changes("uplink", tried, planned(tried)))
    assert [(command.split()[1], command.split()[8]) for command in commands] == [
        ("change", FQ_CODEL),
        ("replace", FQ_CODEL),
        ("replace", FQ_CODEL),
    ]
    refusal = ""
    try:
        host.call(kernel.run, [trial, *commands])
    except UserError as error:
        refusal = str(error)
    assert not refusal or "kind is unknown" in refusal
    assert {leaf.kind for leaf in leaves(host).values()} == {FIFO if refusal else FQ_CODEL}


def test_a_short_queue_holds_four_jumbo_frames(network):
    host = network.provider
    host.batch("ip", "link set uplink mtu 9000")
    network.flood(mbps=60)
    with host.regulated(interface_of(), reserving({"acme; reboot": 0.3, "bolt": 0}, portions=0.5)) as shaper:
        wait_for(lambda: host.passes(shaper, 1) and shaper.state.link_full)
        assert leaves(host)[host.class_of(ACME)[0]].limit == 4 * 9014


def test_a_tenant_over_its_rate_delays_its_other_flows_by_under_100_ms(network):
    """A packet waits for those ahead of it in the tenant's queue, and the class sends at least at its rate."""
    host = network.provider
    network.wire.batch("tc", "qdisc del dev wire2 root")  # so that the only queue is ours
    network.flood(mbps=60)
    network.flood(ACME, mbps=12)
    with host.regulated(interface_of(), reserving({"acme; reboot": 4, "bolt": 0}, portions=0.4)) as shaper:
        acme, _ = host.class_of(ACME)

        def held_back():
            """A probe, in which it borrows and has a roomy queue, does not count."""
            host.passes(shaper, 1)
            tree = host.call(kernel.read, "uplink")
            return tree.classes[acme].prio == Prio.UNGUARANTEED and tree.traffic[acme].dropped_packets > 500 and tree

        wait_for(lambda: host.passes(shaper, 1) and shaper.state.link_full)
        tree = wait_for(held_back)
    assert 0 < tree.leaves[acme].limit / tree.classes[acme].rate < 0.1
