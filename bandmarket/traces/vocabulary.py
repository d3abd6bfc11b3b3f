"""What the words in a heading say: whose traffic it is, and what was measured of it.

`acme ifHCOutOctets max` is of acme, outbound, in octets, and a maximum. `traffic_columns` chooses by that.
"""

import re
from dataclasses import dataclass
from functools import lru_cache

from bandmarket.traces import limits, units

# The spellings of each kind of word. Words that are not here name the subject.
_KINDS = {
    # ds0 and ds1 are MRTG's names for the two directions.
    "inbound": "in inbound incoming ingress input rx receive received recv rcvd down download downstream downlink dl"
    " eingehend eingang empfangen entrant entrada ds0",
    "outbound": "out outbound outgoing egress output tx transmit transmitted trans xmit send sent up upload upstream"
    " uplink ul ausgehend ausgang gesendet sortant salida saida ds1",
    "traffic": "network net traffic bandwidth throughput",
    "unit": "bytes byte byt octets bits bit",
    "amount": "value values val rate usage demand volume raw",
    "statistic": "average avg mean median min minimum max maximum peak percentile stddev stdev std last low high",
    "total": "total totals subtotal sum all overall aggregate combined gesamt summe somme",
    "not traffic": "packets pkts pkt pck pps kpps errors errs err drops dropped discards mcst cmp ucast collisions"
    " % percent pct util ifutil utilization utilisation cpuutilization latency rtt jitter iops uptime downtime"
    " temperature capacity ifspeed ifhighspeed linkspeed mtu",
    # The next two kinds also occur in the names of tenants, such as load-balancer and price-service.
    "seldom traffic": "cpu mem memory ram disk load requests coverage",
    "attribute": "packet error drop loss flows sessions connections count samples num speed limit commit cir quota"
    " threshold status price cost temp ns nanos nanoseconds interval duration",
    "filler": "if hc line link port interface per s sec second of grand",
}
_KIND_OF = {word: kind for kind, spellings in _KINDS.items() for word in spellings.split()}
_LABELS = {
    *("tenant", "customer", "client", "account", "subscriber", "user", "project", "namespace", "series", "name", "id"),
    *("host", "hostname", "instance", "vm", "node", "device", "interface", "ifindex", "port", "vlan", "site", "itemid"),
    *("if", "iface", "ifname", "index", "number", "hostid", "objid", "sensor", "circuit", "slot", "asn", "as", "vni"),
    *("ip", "address", "addr", "src", "dst", "source", "destination", "proto", "protocol"),
}
_DIRECTIONS = frozenset({"inbound", "outbound"})
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=(?:In|Out)[A-Z])")
# Words like rxpck, IFHCINOCTETS, bytesout and eth0tx, whose case does not show where they part.
_QUANTITY = (
    r"traffic|net|network|rate|octets|bytes?|byt|bits|[kmg]?bps|[km]b|packets|pkts?|pck|errors|errs?|drops?|discards"
    r"|mcst|cmp"
)
_RUN_TOGETHER = re.compile(
    rf"(?:if)?(?:hc)?(in|out|rx|tx)(?:ucast)?({_QUANTITY})|([io])(bytes|byt|pkts?)|(rx|tx|in|out)(\d+)"
    rf"|({_QUANTITY}|\w*\d)(in|out|rx|tx|sent|recv|received)"
)
_PERCENTILE = re.compile(r"p(50|75|9\d+)|9\dth")


@dataclass(frozen=True)
class Meaning:
    """`subject` is the words that name a tenant, and `measure` those that say what was measured of it."""

    subject: tuple[str, ...]
    measure: frozenset[str]
    kinds: frozenset[str]

    @property
    def directions(self) -> frozenset[str]:
        return self.kinds & _DIRECTIONS

    @property
    def is_other_metric(self) -> bool:
        return bool(self.kinds & {"not traffic", "seldom traffic"})

    @property
    def is_traffic(self) -> bool:
        return bool(self.kinds & {"unit", "traffic", *_DIRECTIONS}) and not self.is_other_metric

    @property
    def is_total(self) -> bool:
        return not self.subject and "total" in self.kinds and not self.is_other_metric


@lru_cache(maxsize=limits.SERIES)
def meaning(heading: str) -> Meaning:
    subject, measure, kinds = [], set(), set()
    spelling = units.spelled_in(heading)
    if spelling:
        heading = heading.replace(spelling, " ", 1)
        measure.add(spelling.lower())
        kinds.add("unit")
    for word in words(heading):
        kind = "statistic" if _PERCENTILE.fullmatch(word) else _KIND_OF.get(word)
        if kind is None and len(word) > 1 and units.is_unit(word):
            kind = "unit"
        if kind is None:
            subject.append(word)
            continue
        kinds.add(kind)
        if kind not in ("traffic", "filler"):
            measure.add(word)
    return Meaning(tuple(subject), frozenset(measure), frozenset(kinds))


def is_label(heading: str) -> bool:
    """Whether a heading, like `tenant` or `ifIndex`, is that of a column of names."""
    found = words(heading)
    return bool(found) and (_LABELS.issuperset(found) or found[-1] == "id" or is_direction(heading))


def is_direction(heading: str) -> bool:
    """Whether a heading is that of a column of directions, however they are spelled in it."""
    return words(heading)[-1:] in (["direction"], ["dir"], ["richtung"])


def words(heading: str) -> list[str]:
    """In lower case, split at punctuation and in camelCase: `NetworkOut %` is network, out and %."""
    found: list[str] = []
    for word in re.findall(r"[^\W_]+|%", _CAMEL_CASE.sub(" ", heading).lower()):
        if parts := _RUN_TOGETHER.fullmatch(word):
            found += [{"i": "in", "o": "out"}.get(part, part) for part in parts.groups() if part]
        else:
            found.append(word)
    return found
