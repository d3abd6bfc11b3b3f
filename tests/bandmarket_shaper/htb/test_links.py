"""A tree of links behind one interface: its classes, and what gets through them on the real kernel."""

import pytest

from bandmarket_shaper.htb import kernel
from bandmarket_shaper.htb.tree import BEST_EFFORT, INTERFACE
from controller.config import load
from controller.enforcement.shaping import ShapedInterface
from tests.support.machine import SCRIPTS, wait_for
from tests.support.pools import history
from tests.support.shaping import LINK_MBPS, STRANGER, reserving
from tests.support.sites import ADDRESSES, RATES, ROUTES, chain, configure

pytestmark = pytest.mark.system


def interface_of(*arguments, **keys):
    config = load(configure(*arguments, **keys))
    return ShapedInterface(config.enforce.htb, config)


def ceilings_above(host, minor):
    classes, found = host.call(kernel.read, "uplink").classes, []
    while (minor := classes[minor].parent) != INTERFACE:
        if classes[minor].rate * 8 <= 1000:  # a link's class has no rate, and a reserved class has its tenants'
            found.append(classes[minor].ceil * 8 / 1e6)
    return found


def test_the_kernel_takes_the_deepest_tree_that_is_allowed(host, tmp_path):
    host.shape(interface_of(tmp_path, *chain(6)), {"acme": 6})
    assert ceilings_above(host, BEST_EFFORT) == [40]
    assert ceilings_above(host, host.class_of(ADDRESSES["acme"])[0]) == [35, 36, 37, 38, 39, 40]


def test_a_tenant_moves_to_another_site_and_the_others_keep_their_classes(host, tmp_path):
    host.shape(interface_of(tmp_path), RATES)
    before = {tenant: host.class_of(address) for tenant, address in ADDRESSES.items()}
    assert [ceilings_above(host, minor) for minor, _ in before.values()] == [[16, 40], [16, 40], [30, 40]]
    assert host.shape(interface_of(tmp_path), RATES) == []  # as after a restart

    commands = host.shape(interface_of(tmp_path, routes=ROUTES | {"bolt": ["uplink", "west"]}), RATES)
    assert not any(command.startswith("qdisc del") for command in commands)
    assert ceilings_above(host, host.class_of(ADDRESSES["bolt"])[0]) == [30, 40]
    assert all(host.class_of(ADDRESSES[tenant]) == before[tenant] for tenant in ("acme", "cask"))

    host.shape(interface_of(tmp_path, routes=ROUTES | {"cask": ["uplink", "east"]}), RATES)  # more than east can carry
    assert sum(host.class_of(address)[1] for address in ADDRESSES.values()) == pytest.approx(16)


def test_a_pool_gains_and_loses_its_links_while_it_is_shaped(host, tmp_path):
    nested, flat = interface_of(tmp_path), interface_of(tmp_path, {}, {tenant: [] for tenant in ROUTES})
    with host.regulated(nested, reserving(RATES)) as regulating:
        for interface in (flat, nested):
            host.apply(regulating, interface, reserving(RATES))
            assert len(host.passes(regulating, 2, seconds=0.01)) == 1
            assert host.call(interface.needed, reserving(RATES)) == []


def test_with_one_of_two_sites_flooded_the_tenants_of_both_get_their_promise(network, tmp_path):
    """East is flooded twice over: by a stranger, and by bolt far beyond what it bought."""
    provider = network.provider
    provider.batch("ip", *(f"address add {address}/24 dev uplink" for address in ADDRESSES.values()))
    network.wire.batch(  # east's own line, which drops whatever the shaper lets through beyond its capacity
        "tc",
        "class add dev wire2 parent 1: classid 1:2 htb rate 16mbit burst 50k cburst 50k quantum 1514",
        "qdisc add dev wire2 parent 1:2 pfifo limit 100",
        "filter add dev wire2 parent 1: protocol ip u32 match ip src 10.1.0.64/26 flowid 1:2",
    )
    path = configure(tmp_path, **{tenant: {"max_mbps": mbps} for tenant, mbps in RATES.items()})
    for tenant in ("acme", "cask"):
        network.pace(ADDRESSES[tenant], RATES[tenant])
    controller = network.start("controller", *provider.prefix, SCRIPTS / "bandmarket", "run", "--config", path)
    wait_for(lambda: "shaped uplink" in controller.output)
    network.flood(ADDRESSES["bolt"], LINK_MBPS)
    network.flood(STRANGER, 2 * LINK_MBPS)
    flooded_from = len(history(path))
    wait_for(lambda: len(history(path)) > flooded_from + 1)

    def frames_sent():
        tree = provider.call(kernel.read, "uplink")
        bolt = provider.class_of(ADDRESSES["bolt"])[0]
        return (
            tree.read_at,
            tree.traffic[bolt].sent_bytes,
            tree.traffic[tree.classes[tree.classes[bolt].parent].parent].sent_bytes,
        )

    before = frames_sent()
    received = {tenant: network.mbps(ADDRESSES[tenant], 4) for tenant in ("acme", "cask")}
    seconds, bolt, east = (last - first for first, last in zip(before, frames_sent(), strict=True))
    received["bolt"], east_mbps = bolt * 8e-6 / seconds, east * 8e-6 / seconds
    shares = {tenant: mbps / RATES[tenant] for tenant, mbps in received.items()}
    print(f"{shares=} {east_mbps=:.2f}")
    assert min(shares.values()) >= 0.95, shares
    assert east_mbps == pytest.approx(16, rel=0.05)

    def dropping():
        tree = provider.call(kernel.read, "uplink")
        minors = [minor for minor, traffic in tree.traffic.items() if traffic.dropped_packets > 1000]
        return len(minors) >= 2 and minors

    flooded = wait_for(dropping)  # a change of prio starts a leaf's count anew
    assert [ceilings_above(provider, minor) for minor in flooded] == [[16, 40]] * 2  # bolt's class and the stranger's
    assert controller.stop() == 0
    committed = [period["tenants"][1]["rate_mbps"] for period in history(path)[-3:]]
    assert provider.class_of(ADDRESSES["bolt"])[1] in [pytest.approx(rate, rel=1e-4) for rate in committed]
