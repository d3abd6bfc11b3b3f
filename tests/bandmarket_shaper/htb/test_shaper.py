"""The shaper's passes over the counters, on the real kernel."""

import asyncio

import pytest

from bandmarket_runtime.tasks import background
from bandmarket_shaper.htb import kernel
from bandmarket_shaper.samples import Known
from controller.enforcement.shaping import HtbEnforcer
from tests.support.machine import until
from tests.support.shaping import ACME, BOLT, PREFIXES, RATES, STRANGER, interface_of, reserving

pytestmark = pytest.mark.system


def test_traffic_is_measured_and_no_tc_runs_on_a_link_that_is_not_full(network, monkeypatch):
    network.pace(ACME, 8)
    network.pace(STRANGER, 3)
    with network.provider.regulated(interface_of(), reserving(RATES)) as shaper:
        monkeypatch.setattr(kernel, "tc", lambda: pytest.fail("tc or the guard was started"))
        (sample,) = network.provider.passes(shaper, 2, seconds=1.5)
        state = shaper.state
    assert sample.demand == pytest.approx([8, 0], rel=0.15)
    assert sample.known.tolist() == [Known.MEASURED] * 2
    assert (state.link_full, state.probe_mbps, state.unmatched_mbps) == (False, 0, pytest.approx(3, rel=0.15))
    assert state.sent_bytes[0] > state.unmatched_bytes > state.sent_bytes[1] == 0


def test_a_greedy_tenant_cannot_take_anothers_promise(network):
    network.pace(ACME, 8)
    with network.provider.regulated(interface_of(), reserving({"acme; reboot": 9, "bolt": 9})) as shaper:
        network.provider.passes(shaper, 5)
        network.flood(mbps=60)
        network.flood(BOLT, mbps=60)
        samples = network.provider.passes(shaper, 24)[4:]
        state = shaper.state
    delivered = sum(sample.seconds * sample.delivered for sample in samples) / sum(s.seconds for s in samples)
    assert state.link_full
    assert state.dropped_packets[1] > 1000
    assert delivered[0] > 0.95 * 8
    assert max(sample.credible[1] for sample in samples) <= 1.5 * 10  # its expected_mbps


def test_a_recheck_keeps_the_shares_and_a_reload_keeps_what_was_learnt(network):
    host, interface, reservation = network.provider, interface_of(), reserving({"acme; reboot": 6, "bolt": 9})
    network.pace(ACME, 12)
    with host.regulated(interface, reservation) as shaper:
        host.passes(shaper, 4, seconds=0.5)
        network.flood(mbps=60)
        host.passes(shaper, 3, seconds=0.5)
        shares = host.call(kernel.read, "uplink")
        assert host.class_of(ACME)[1] > 8
        host.apply(shaper, interface, reservation)
        assert host.call(kernel.read, "uplink") == shares

        reloaded = interface_of({"new": ["10.9.0.0/16"]} | PREFIXES)
        host.apply(shaper, reloaded, reservation)
        assert host.class_of(ACME)[1] > 8
        assert host.passes(shaper, 2)[-1].tenants == ("new", *PREFIXES)
    assert host.call(reloaded.needed, reservation) == []


def test_a_pass_rebuilds_a_tree_that_has_gone_and_takes_no_reading_across_that(host):
    with host.regulated(interface_of(), reserving(RATES)) as shaper:
        assert len(host.passes(shaper, 2, seconds=0.01)) == 1
        host.batch("tc", "qdisc del dev uplink root")
        assert host.passes(shaper, 1, seconds=0.01) == []
        assert host.class_of(ACME)[1] == 20


def test_a_controller_that_is_not_sure_to_lead_stops_and_its_guard_restores_the_rates(network, monkeypatch):
    interface, reservation, leading = interface_of(), reserving(RATES), [True]
    network.flood(mbps=60)

    async def lead_and_doubt():
        enforcer = HtbEnforcer(0.2, lambda sample: None, lambda: leading[0])
        await enforcer.configure(interface).apply(reservation)
        async with background(regulator=enforcer.regulate()):
            await until(lambda: interface.needed(reservation))
            leading[0] = False
            await until(lambda: enforcer.outage.reason)
            monkeypatch.setattr(kernel, "run", lambda *_, **__: pytest.fail("the controller ran tc"))
            await until(lambda: not interface.needed(reservation))
            assert "sure that it still leads" in enforcer.outage.reason

    network.provider.call(asyncio.run, lead_and_doubt())
