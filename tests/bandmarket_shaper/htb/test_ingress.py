"""The detour through an ifb, on the real kernel. test_filters.py sends packets along it."""

import subprocess

import pytest

from bandmarket_runtime.errors import UserError
from bandmarket_shaper.htb import device, kernel
from tests.support.machine import SCRIPTS
from tests.support.shaping import RATES, configure, interface_of, reserving

pytestmark = pytest.mark.system

OWN_FILTER = "filter add dev uplink ingress prio {} protocol all u32 match u32 1 1 flowid 1:1"


def everything(host):
    listings = ("qdisc show", "filter show dev uplink ingress", "filter show dev uplink egress")
    return host.batch("tc", *listings) + host.batch("ip", "link show type ifb")


def redirected(host):
    return host.batch("tc", "filter show dev uplink ingress").count("Egress Redirect to device bm-uplink") == 1


def test_the_printed_commands_work_in_a_shell_and_a_restart_changes_nothing(host):
    commands = host.call(interface_of(ingress=True).needed, reserving(RATES))
    script = "\n".join(map(kernel.spelled, commands))
    subprocess.run([*host.prefix, "sh", "-ec", f"PATH=$PATH:/usr/sbin:/sbin\n{script}"], check=True)
    assert redirected(host)
    assert host.call(kernel.read, "uplink") is None
    assert host.shape(interface_of(ingress=True), RATES) == []


@pytest.mark.parametrize(
    ("tool", "drift"),
    [
        ("ip", "link del bm-uplink"),
        ("ip", "link set bm-uplink down"),
        ("tc", "qdisc del dev bm-uplink root"),
        ("tc", "qdisc del dev uplink ingress"),
        ("tc", "filter del dev uplink ingress"),
    ],
)
def test_a_broken_detour_is_repaired(host, tool, drift):
    host.shape(interface_of(ingress=True), RATES)
    host.batch(tool, drift)
    assert host.shape(interface_of(ingress=True), RATES)
    assert redirected(host)
    assert ",UP" in host.batch("ip", "link show bm-uplink")
    assert host.call(kernel.read, "bm-uplink")


def test_a_reading_brings_back_an_ifb_that_has_gone(host):
    with host.regulated(interface_of(ingress=True), reserving(RATES)) as regulating:
        host.batch("ip", "link del bm-uplink")
        assert len(host.passes(regulating, 2, seconds=0.01)) == 1
    assert redirected(host)


@pytest.mark.parametrize("qdisc", [None, "ingress", "clsact"])
def test_removal_leaves_what_the_operator_had(host, tmp_path, qdisc):
    host.batch("tc", "qdisc add dev uplink root handle 1: htb")
    if qdisc:
        host.batch("tc", f"qdisc add dev uplink {qdisc}", OWN_FILTER.format(5))
    before, path = everything(host), configure(tmp_path)
    path.write_text(path.read_text().replace("[enforce.htb]\n", "[enforce.htb]\ningress = true\n"))
    host.shape(interface_of(ingress=True), RATES)
    assert redirected(host)
    assert "Removed" in host.run(SCRIPTS / "bandmarket", "htb", "--config", path, "--remove").stderr
    assert everything(host) == before


def test_a_reload_that_switches_the_direction_leaves_nothing_of_the_other(host):
    before = everything(host)
    with host.regulated(interface_of(), reserving(RATES)) as regulating:
        host.apply(regulating, interface_of(ingress=True), reserving(RATES))
        assert redirected(host)
        assert host.call(kernel.read, "uplink") is None
        host.apply(regulating, interface_of(), reserving(RATES))
    assert host.call(device.remove, interface_of().interface)
    assert everything(host) == before


def test_two_pools_shape_the_two_directions_of_one_interface(host):
    both = interface_of(match="destination"), interface_of(ingress=True)
    assert all(host.shape(shaped, RATES) for shaped in both)
    assert not any(host.shape(shaped, RATES) for shaped in both)


def test_a_filter_at_our_priority_is_named_and_outlasts_our_removal(host):
    shaped = interface_of(ingress=True)
    host.shape(shaped, RATES)
    host.batch("tc", OWN_FILTER.format(65535))
    assert host.call(device.remove, shaped.interface)
    assert "flowid 1:1" in everything(host)
    assert "mirred" not in everything(host)
    with pytest.raises(UserError, match="uplink has an ingress filter that is not ours at prio 65535"):
        host.shape(shaped, RATES)


def test_a_device_with_the_name_of_our_ifb_is_left_alone(host):
    host.batch("ip", "link add name bm-uplink type bridge")
    with pytest.raises(UserError, match="needs the name bm-uplink for an ifb, but another device has it"):
        host.shape(interface_of(ingress=True), RATES)


def test_the_longest_name_of_an_interface_leaves_room_for_its_ifb(host):
    host.batch("ip", "link set downlink name fifteen-letters")
    shaped = interface_of(interface="fifteen-letters", ingress=True)
    assert host.shape(shaped, RATES)
    assert host.shape(shaped, RATES) == []
