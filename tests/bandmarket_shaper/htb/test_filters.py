"""The filters against a plain search of the prefixes: in a model of u32, and on the real kernel with packets."""

import ipaddress
import itertools
import random
import re
import socket
from collections import Counter, defaultdict
from pathlib import Path

import pytest

from bandmarket_shaper.htb import kernel
from bandmarket_shaper.htb.filters import filter_changes
from bandmarket_shaper.htb.tree import BEST_EFFORT, NEIGHBOURS, Filter, Plan, Rule, Table, Tree
from bandmarket_shaper.interface import MAX_PREFIXES
from tests.support.machine import wait_for
from tests.support.shaping import interface_of, reserving

PROTOCOLS = {"arp": 0x0806, "ip": 0x0800, "ipv6": 0x86DD, "802.1q": 0x8100, "802.1ad": 0x88A8}
TAGS = ["", "8100 0005", "88a8 0005", "8100 0005 8100 0006", "88a8 0005 8100 0006"]
network = ipaddress.ip_network


def scattered(chance, count):
    """Prefixes that do not overlap, some crowded and some far apart, of any length."""
    found = []
    for block in ("10.64.0.0/16", "10.65.1.0/24", "128.0.0.0/1", "2001:db8::/32", "2001:db9::/112", "8000::/1"):
        free = [network(block)]
        for _ in range(count // 4):
            at = chance.choice([-1, chance.randrange(len(free)), chance.randrange(len(free))])
            if free[at].num_addresses > 1:
                free += free.pop(at).subnets()
        found += chance.sample(free, len(free) * 2 // 3)
    return found


def addresses_around(chance, prefixes):
    for prefix in prefixes:
        first, last, make = int(prefix[0]), int(prefix[-1]), type(prefix[0])
        for number in (first - 1, first, chance.randint(first, last), last, last + 1):
            yield make(number % 2**prefix.max_prefixlen)


def searched(filters):
    """By the lowest rank, and then the longest match."""
    by_length = defaultdict(dict)
    for (rank, prefix), minor in filters.items():
        by_length[prefix.version, rank, prefix.max_prefixlen - prefix.prefixlen][int(prefix[0])] = minor
    tables = sorted(by_length.items())

    def class_of(address):
        for (version, _, open_bits), table in tables:
            if version == address.version and (minor := table.get(int(address) >> open_bits << open_bits)):
                return minor
        return BEST_EFFORT

    return class_of


def packet(address):
    """From this address."""
    if address.version == 4:
        return bytes.fromhex("4500 0028 00000000 40fd 0000") + address.packed + bytes(24)
    return bytes.fromhex("60000000 0000 3b 40") + address.packed + bytes(16)


class Model:
    """Takes the commands as tc and the kernel do, and classifies as u32 does."""

    def __init__(self):
        self.buckets, self.tables, self.priorities, self.most_steps = defaultdict(dict), {}, {}, 0

    def changes(self, filters):
        held = [each for bucket in self.buckets.values() for each in bucket.values()]
        tree = Tree({}, held, priorities=dict(self.priorities), tables=dict(self.tables))
        return filter_changes("uplink", tree, Plan({}, "source", filters, [], {}, []))

    def set(self, filters):
        commands = self.changes(filters)
        for command in commands:
            self.run(command)
        assert self.changes(filters) == []
        return commands

    def run(self, command):
        words = command.split()
        after = dict(itertools.pairwise(words))
        if "prio" not in after:
            self.__init__()
            return
        priority = int(after["prio"])
        parts = [int(part or "0", 16) for part in after.get("handle", "").split(":")]
        if words[1] == "del":
            del self.buckets[parts[0], parts[1]][parts[2]]
            return
        self.priorities[priority] = "u32", PROTOCOLS[after["protocol"]]
        if "divisor" in after:
            assert parts[0] < 0x800
            assert parts[0] not in self.tables
            self.tables[parts[0]] = Table(priority, int(after["divisor"]))
            return
        table, bucket, number = (
            parts if "ht" in after else (0x800 + priority, 0, len(self.buckets[0x800 + priority, 0]))
        )
        keys = [
            (int(at), int(m, 16), int(v, 16)) for v, m, at in re.findall(r"match u32 (\w+) (\w+) at (\S+)", command)
        ]
        if "src" in after:
            prefix = network(after["src"])
            mask, value, start = prefix.netmask.packed, prefix[0].packed, {4: 12, 6: 8}[prefix.version]
            keys = [(start + at, word(mask, at), word(value, at)) for at in range(0, len(mask), 4) if mask[at]]
        rule = Rule(
            tuple(keys),
            int(after["flowid"].split(":")[1], 16) if "flowid" in after else None,
            int(after.get("link", "0").rstrip(":"), 16),
            (int(after["at"]), int(after["mask"], 16)) if "hashkey" in after else (0, 0),
            int(after.get("plus", 0)),
        )
        assert number not in self.buckets[table, bucket]
        assert not rule.link or rule.link in self.tables
        handle = table << 20 | bucket << 12 | number
        self.buckets[table, bucket][number] = Filter(priority, self.priorities[priority][1], handle, rule)

    def class_of(self, address):
        header, steps = packet(address), 0

        def search(table, bucket, depth):
            nonlocal steps
            assert depth <= 8
            for _, held in sorted(self.buckets[table, bucket].items()):
                steps, rule = steps + 1, held.rule
                if all(word(header, at) & mask == value for at, mask, value in rule.keys):
                    at, mask = rule.hashed
                    chosen = (word(header, at) & mask) // (mask & -mask) if mask else 0
                    if found := rule.target or search(rule.link, chosen, depth + 1):
                        return found
            return None

        found = search(0x800 + {4: 17, 6: 2}[address.version], 0, 0)
        self.most_steps = max(self.most_steps, steps)
        return found or BEST_EFFORT


def word(data, at):
    return int.from_bytes(data[at : at + 4])


def of_tenants(prefixes):
    return {(1, prefix): 0x10 + number for number, prefix in enumerate(prefixes)}


def assert_classifies(model, filters, addresses):
    class_of = searched(filters)
    assert [address for address in addresses if model.class_of(address) != class_of(address)] == []


@pytest.mark.parametrize("seed", range(4))
def test_any_prefixes_are_found_as_a_plain_search_finds_them_and_also_during_a_reload(seed):
    chance, model = random.Random(seed), Model()
    everything = of_tenants(scattered(chance, 600))
    for rank in (2, 5, 7):
        everything |= {(rank, prefix): 0x9000 + rank for prefix in scattered(chance, 30 * rank)}
    everything |= {(7, network("0.0.0.0/0")): 0x9007, (7, network("::/0")): 0x9007}
    before = {}
    for share in (0.3, 1, 0.6, 0.05):
        filters = {key: minor for key, minor in everything.items() if chance.random() < share}
        staying = [(prefix[-1], minor) for (rank, prefix), minor in filters.items() if (rank, prefix) in before]
        for command in model.changes(filters):
            model.run(command)
            for address, minor in chance.sample(staying, min(len(staying), 2)):
                assert minor > 0x9000 or model.class_of(address) == minor
        assert model.changes(filters) == []
        assert_classifies(model, filters, addresses_around(chance, (p for _, p in chance.sample([*everything], 200))))
        before = filters


LAYOUTS = {
    "hosts in a /16": lambda n: f"10.64.{n // 256}.{n % 256}/32",
    "/24s": lambda n: f"10.{n // 256}.{n % 256}.0/24",
    "/28s": lambda n: f"10.{n // 4096}.{n // 16 % 256}.{n % 16 * 16}/28",
    "/48s and /56s in a /32": lambda n: (
        f"2001:db8:{n:x}::/48" if n % 2 else f"2001:db8:{n >> 8 << 1:x}:{n % 256:x}00::/56"
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_many_prefixes_take_few_steps_and_one_more_changes_few_filters(layout):
    chance, model = random.Random(0), Model()
    prefixes = [network(LAYOUTS[layout](n)) for n in range(2001)]
    assert len(model.set(of_tenants(prefixes[:-1]))) < 1.2 * len(prefixes)
    assert_classifies(model, of_tenants(prefixes[:-1]), addresses_around(chance, prefixes[::20]))
    assert model.most_steps <= 25
    assert len(model.set(of_tenants(prefixes))) == 1


def test_prefixes_that_branch_at_every_byte_stay_within_the_levels_of_u32():
    prefixes = [network((n << 8 * byte, 128 - 8 * byte)) for byte in range(4, 16) for n in range(1, 20)]
    model = Model()
    model.set(of_tenants(prefixes))
    assert_classifies(model, of_tenants(prefixes), addresses_around(random.Random(0), prefixes))


@pytest.mark.slow
def test_the_most_prefixes_fit_in_the_worst_layout_and_can_all_be_exchanged():
    model = Model()
    for first in (1, 2):
        numbers = [first << 24 | n // 17 << 8 | n % 17 for n in range(MAX_PREFIXES)]
        prefixes = [kind(number) for kind in (ipaddress.IPv4Network, ipaddress.IPv6Network) for number in numbers]
        model.set(of_tenants(prefixes))
        assert_classifies(model, of_tenants(prefixes), addresses_around(random.Random(0), prefixes[::50]))


@pytest.fixture
def quiet(host):
    """Nothing is sent but the test's frames. Those sent on `far` cross a bridge, and leave by `uplink`."""
    host.call(Path("/proc/sys/net/ipv6/conf/all/disable_ipv6").write_text, "1")
    host.batch(
        "ip",
        "link add name far up type veth peer name near",
        "link add name bridge0 up type bridge mcast_snooping 0",
        *(f"link set {port} master bridge0 up" for port in ("near", "uplink")),
        "link set downlink up",
    )
    wait_for(lambda: host.batch("bridge", "link show").count("state forwarding") == 2)
    return host


def frame(tags, ethertype, payload):
    return bytes.fromhex(f"020000000002 020000000001 {tags} {ethertype}") + payload


def counted(host, device, sender, frames):
    """How many of them went to each class."""

    def counts():
        tree = host.call(kernel.read, device)
        return Counter({minor: tree.traffic[minor].sent_packets for minor in (*tree.leaves, NEIGHBOURS)})

    def send():
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as out:
            out.bind((sender, 0))
            for each in frames:
                out.send(each)

    before = counts()
    host.call(send)
    wait_for(lambda: (counts() - before).total() >= len(frames))
    return counts() - before


def ip_frame(tags, address):
    body = packet(address)
    if address.version == 4:  # a bridge may check it
        body = body[:10] + (-int.from_bytes(body[:20]) % 0xFFFF).to_bytes(2) + body[12:]
    return frame(tags, {4: "0800", 6: "86dd"}[address.version], body)


@pytest.mark.system
@pytest.mark.parametrize(
    ("sender", "ingress"),
    [("uplink", False), ("far", False), ("downlink", True)],
    ids=["tags in the frame", "the outer tag offloaded", "arriving"],
)
def test_the_kernel_sends_each_packet_to_its_class_whatever_its_tags(quiet, sender, ingress):
    chance = random.Random(1)
    prefixes = scattered(chance, 400)
    for kept in (prefixes[::2], prefixes[1::3]):
        shaped = interface_of({str(prefix): [str(prefix)] for prefix in kept}, 10_000, ingress=ingress)
        quiet.shape(shaped, dict.fromkeys(map(str, kept), 1))
    device = shaped.interface.device
    class_of = searched({(1, network(name)): minors[0] for name, minors in quiet.classes(shaped.interface).items()})
    addresses = list(addresses_around(chance, kept))
    solicitation = bytes.fromhex("60000000 0000 3a ff") + kept[-1][0].packed + bytes(16)
    for tags in TAGS:
        frames = [ip_frame(tags, address) for address in addresses]
        frames += [frame(tags, "0806", bytes(28)), frame(tags, "86dd", solicitation), frame(tags, "88b5", bytes(40))]
        expected = Counter([*map(class_of, addresses), NEIGHBOURS, NEIGHBOURS, BEST_EFFORT])
        assert counted(quiet, device, sender, frames) == expected, tags


@pytest.mark.system
def test_the_plain_lists_of_an_earlier_release_are_taken_over_with_their_classes(host):
    shaped, rates = interface_of({"acme": ["10.1.0.0/24"], "bolt": ["::/0"]}), {"acme": 5, "bolt": 5}
    host.shape(shaped, rates)
    add = "filter add dev uplink parent ba5e: prio"
    host.batch(
        "tc",
        "filter del dev uplink parent ba5e:",
        *(f"class add dev uplink parent ba5e:2 classid ba5e:{minor} htb rate 5mbit" for minor in (77, 78)),
        f"{add} 1 protocol arp u32 match u32 0 0 flowid ba5e:4",
        f"{add} 2 protocol ipv6 u32 match u32 0x3aff 0xffff at 4 flowid ba5e:4",
        f"{add} 3 protocol ip u32 match ip src 10.1.0.0/24 flowid ba5e:77",
        f"{add} 4 protocol ipv6 u32 match ip6 src ::/0 flowid ba5e:78",
    )
    verbs = [command.split()[1] for command in host.shape(shaped, rates) if command.startswith("filter")]
    assert verbs == sorted(verbs)  # nothing goes until all is added
    assert host.classes(shaped.interface) == {"acme": [0x77], "bolt": [0x78]}
    assert host.call(shaped.needed, reserving(rates)) == []


@pytest.mark.system
@pytest.mark.parametrize(
    "drift",
    [
        "del dev uplink parent ba5e: prio 2",
        "del dev uplink parent ba5e: prio 2 handle 4::10 u32",
        "del dev uplink parent ba5e: prio 2 handle 10:7:10 u32",
        "add dev uplink parent ba5e: prio 2 protocol ipv6 handle 10:7:1 u32 ht 10:7: match u32 0 0 flowid ba5e:3",
        "add dev uplink parent ba5e: prio 9 protocol ip handle 11: u32 divisor 4",
        "replace dev uplink parent ba5e: prio 2 protocol ipv6 handle 10:7:10 u32 ht 10:7: match ip src 10.1.7.0/24"
        " flowid ba5e:3",
    ],
)
def test_drift_in_the_hash_tables_is_undone(quiet, drift):
    prefixes = {f"t{n}": [f"10.1.{n}.0/24"] for n in range(40)}
    shaped, rates = interface_of(prefixes, 1000), dict.fromkeys(prefixes, 1)
    quiet.shape(shaped, rates)
    classes = quiet.classes(shaped.interface)
    quiet.batch("tc", f"filter {drift}")
    assert quiet.shape(shaped, rates)
    frames = [ip_frame("", ipaddress.ip_address(f"10.1.{n}.1")) for n in range(40)]
    assert counted(quiet, "uplink", "uplink", frames) == Counter(minors[0] for minors in classes.values())
