"""A shaped interface called `uplink`, and a small network behind it."""

import contextlib
import re
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from bandmarket_shaper import shaper
from bandmarket_shaper.htb import device, kernel
from bandmarket_shaper.htb.filters import classes_led_to
from bandmarket_shaper.interface import Interface, parse_prefix
from controller.enforcement.shaping import Htb, ShapedInterface
from controller.model.period import Period
from controller.model.reservation import LINK_FIGURES, LinkReservation, Reservation, Summary
from controller.model.settings import Pool, PoolSettings, Tenant
from tests.support.machine import ROOT, Process, program, wait_for
from tests.support.namespaces import Namespace
from tests.support.pools import FAST, write_config

LINK_MBPS = 40
ACME, BOLT, STRANGER, SINK = "10.1.0.1", "fd01::1", "10.1.0.99", {4: "10.2.0.1", 6: "fd02::1"}
PREFIXES = {"acme; reboot": [ACME, "10.7.0.0/16"], "bolt": ["fd01::/112"]}
RATES = {"acme; reboot": 20, "bolt": 5}


class Host(Namespace):
    def shape(self, interface, rates):
        """The commands that it took."""
        commands = self.call(interface.needed, reserving(rates))
        self.apply(shaper.Shaper(1), interface, reserving(rates))
        return commands

    def apply(self, regulating, shaped, reservation):
        self.call(regulating.apply, shaped.interface, shaped.commitment(reservation))

    @contextlib.contextmanager
    def regulated(self, interface, reservation):
        """A shaper whose passes the test makes. Its guard is patient, so the shares stay between them."""
        regulating = shaper.Shaper(interval_seconds=20)
        self.apply(regulating, interface, reservation)
        try:
            yield regulating
        finally:
            self.call(regulating.stop)

    def passes(self, regulating, count, seconds=0.25):
        """The samples that they gave."""
        samples = []
        for _ in range(count):
            time.sleep(seconds)
            samples.append(self.call(regulating.measure))
            self.call(regulating.adjust)
        return [sample for sample in samples if sample]

    def classes(self, interface):
        """By tenant, the class of each of its prefixes."""
        return classes_led_to(interface, self.call(device.read, interface))

    def class_of(self, prefix):
        """Its id and its Mbit/s, if a filter leads to it."""
        tree, asked = self.call(kernel.read, "uplink"), Interface("uplink", "source", {"": [parse_prefix(prefix)]})
        targets = classes_led_to(asked, tree)[""] if tree else []
        return (targets[0], tree.classes[targets[0]].rate * 8 / 1e6) if targets else None


def interface_of(prefixes=PREFIXES, mbps=LINK_MBPS, **settings):
    tenants = tuple(
        Tenant(id=tenant, agent=False, expected_mbps=10, prefixes=tuple(texts)) for tenant, texts in prefixes.items()
    )
    pool = PoolSettings(pool=Pool(link_mbps=mbps), tenants=tenants)
    return ShapedInterface(Htb(**{"interface": "uplink"} | settings), pool)


def reserving(rates, portions=1.0):
    now, total, ones = datetime(2026, 3, 1, tzinfo=UTC), sum(rates.values()), np.ones(len(rates))
    link = LinkReservation(id="default", named=False, **dict.fromkeys(LINK_FIGURES, 0) | {"reserved_mbps": total})
    known = {"period": Period.containing(now, timedelta(minutes=10)), "total": link, "unpooled_mbps": total}
    summary = Summary(**dict.fromkeys(Summary.__dataclass_fields__, 0) | known)
    unused = dict.fromkeys(("prices", "list_prices", "monthly_fees", "sd_mbps", "silent_periods", "basis"), 0 * ones)
    mbps = ones * [*rates.values()]
    return Reservation(
        summary=summary,
        links=(link,),
        tenants=tuple(rates),
        portions=ones * portions,
        rates_mbps=mbps,
        mean_mbps=mbps / portions,
        **unused,
    )


class Network:
    """provider → wire → sink. The wire carries LINK_MBPS and drops the excess, as a real link would."""

    def __init__(self, stack, folder, provider, wire, sink):
        self.provider, self.wire, self.sink, self._stack, self._folder = provider, wire, sink, stack, folder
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
        server = self.start(f"server{port}", *self.sink.prefix, *iperf3, "-s", "-1", "-p", port)
        wait_for(lambda: "listening" in server.output)
        sink = SINK[parse_prefix(source).version]
        client = [*iperf3, "-c", sink, "-p", port, "-B", source, "-t", 60, *options]
        if "-u" not in options:
            # Not the machine's default: BBR can take the losses of its start for a policer, and stay slow for seconds.
            client += ["--congestion", "reno"]
        sender = self.start(f"client{port}", *self.provider.prefix, *client)
        wait_for(lambda: "connected" in sender.output)
        return sender

    def flood(self, source=STRANGER, mbps=4 * LINK_MBPS):
        """In UDP, which does not back off."""
        return self.send(source, "-u", "-b", f"{mbps / 8}M", "-P", 8, "-l", 1400)

    def pace(self, source, mbps):
        """TCP over IPv4 with a steady demand."""
        port = next(self._ports)
        paced = [sys.executable, "-I", ROOT / "tests/support/paced.py", SINK[4], port]
        server = self.start(f"server{port}", *self.sink.prefix, *paced)
        wait_for(lambda: "listening" in server.output)
        sender = self.start(f"client{port}", *self.provider.prefix, *paced, source, mbps)
        wait_for(lambda: "connected" in sender.output)

    def start(self, name, *arguments):
        process = Process(self._folder / f"{name}.log", *arguments)
        self._stack.callback(process.kill)
        return process

    def mbps(self, source, seconds=1.5):
        """What reaches the sink over TCP from this address, counted as the link counts it: in Ethernet frames."""

        def received():
            return time.monotonic(), self.sink.run(program("ss"), "-Htin", "dst", f"[{source}]").stdout

        time.sleep(0.5)
        (start, before), _, (end, after) = received(), time.sleep(seconds), received()
        first, last = (sum(map(int, re.findall(r"bytes_received:(\d+)", text))) for text in (before, after))
        payload = {4: 1448, 6: 1428}[parse_prefix(source).version]  # of a 1514-byte frame, with TCP timestamps
        return (last - first) * 1514 / payload * 8e-6 / (end - start)


def configure(folder, portion=1.0):
    tenants = [
        {"id": "acme; reboot", "agent": "acme", "expected_mbps": 7, "prefixes": [ACME], "max_portion": portion},
        {"id": "bolt", "expected_mbps": 4, "prefixes": ["fd01::/112"]},
    ]
    tenants = [tenant | {"max_mbps": tenant["expected_mbps"]} for tenant in tenants]  # iperf3's demand has no end
    extra = f'{FAST}[pool]\nlink_mbps = {LINK_MBPS}\n[enforce.htb]\ninterface = "uplink"\nrecheck = "200ms"\n'
    return write_config(folder, tenants=tenants, extra=extra)
