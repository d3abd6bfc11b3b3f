"""Judge by their names which series are tenants' traffic, and apply --column.

All series of a trace are added up, so they must be one measure of different tenants. An export often holds more: both
directions, packets beside bytes, a maximum beside the mean. Their sum would look plausible and be wrong.

`meaning` parts a name into its subject, which is whose traffic it is, and its measure:

    acme ifHCOutOctets max      subject: acme      measure: out, octets, max

Every word that the vocabulary does not know belongs to the subject, since a tenant may be called anything. `choose`
takes all series, unless their names show two directions, two measures of one subject, or something that is not
traffic. Then it never picks one itself, but asks for --column. The names may be the headings of a table, the labels of
its rows or the metrics of an exporter. What names do not show, `assembly` judges by the values.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache

from bandmarket.traces import limits, units
from bandmarket.traces.trace import TraceError
from bandmarket_runtime.errors import listed, quoted

EVERYTHING = "*"
BOTH_DIRECTIONS = "holds both inbound and outbound traffic"

# Words that a lone column of values is headed with.
_ANONYMOUS = {"value", "values", "val", "y", "rate", "usage", "demand", "average", "avg", "mean", "sum", "max"}
# Kinds of word, from `_KINDS`. The sure ones are hardly ever part of a tenant's name.
_SURE_MEASURES = {"unit", "statistic", "not traffic"}
_MEASURES = {*_SURE_MEASURES, "amount", "seldom traffic", "attribute"}
# Among many tenants, a few have names like `uptime-probe`, or `web` and `web-upload`. More than this is no accident.
_BY_CHANCE = 0.15


@dataclass(frozen=True)
class Meaning:
    """`subject` is the words that name a tenant, and `measure` those that say what was measured of it.

    `kinds` are the keys of `_KINDS` under which its words are found.
    """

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


# Choosing among series


def choose(headings: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """The positions of those that --column names. Without it all, if they can be added up."""
    if not wanted:
        _check_headings({heading: meaning(heading) for heading in headings})
        check_names(headings)
        return list(range(len(headings)))
    chosen = sorted({position for name in wanted for position in _matches(headings, name)})
    if not takes_several(wanted):
        check_names([headings[position] for position in chosen])
    return chosen


def takes_several(wanted: Sequence[str]) -> bool:
    """Whether --column asks for several measures on purpose. One pattern, such as `eth0*`, may do so by oversight."""
    return EVERYTHING in wanted or len(wanted) > 1


def _check_headings(meanings: dict[str, Meaning]) -> None:
    """Refuse names that are a list of metrics, and not of tenants.

    A word like `cpu` may be a tenant's name. It counts as another metric only beside a name that says traffic.
    """
    traffic = [heading for heading, meant in meanings.items() if meant.is_traffic]
    rest = [heading for heading, meant in meanings.items() if not meant.is_other_metric]
    surely_other = sum("not traffic" in meant.kinds for meant in meanings.values())
    if surely_other > _BY_CHANCE * len(meanings) or (traffic and len(rest) < len(meanings)):
        problem = "holds other metrics beside traffic" if rest else "seems to hold no traffic"
        raise ask(problem, traffic or rest or list(meanings))
    if has_both_directions(list(meanings)):
        raise ask(BOTH_DIRECTIONS, traffic)
    # A heading like `value` or `max` names no tenant, so the columns beside it are unlikely to be tenants.
    for heading, meant in meanings.items():
        if len(meanings) > 1 and not meant.subject and meant.kinds & _MEASURES and not meant.is_total:
            raise ask(f"has a column {quoted(heading)}, which names a measure and no tenant", rest or list(meanings))


def check_names(names: Sequence[str]) -> None:
    """Refuse two measures of one subject, like `acme in` and `acme out`."""
    by_subject: defaultdict[tuple[str, ...], dict[frozenset[str], str]] = defaultdict(dict)
    for name in names:
        by_subject[meaning(name).subject].setdefault(meaning(name).measure, name)
    groups = [list(measures.values()) for measures in by_subject.values() if len(measures) > 1]
    are_many = sum(map(len, groups)) > _BY_CHANCE * len(set(names))
    for rivals in groups:
        if has_both_directions(rivals):
            raise ask(BOTH_DIRECTIONS, rivals)
        if are_many or any(meaning(name).kinds & _SURE_MEASURES for name in rivals):
            raise ask("holds several measures of the same traffic", rivals)


def has_both_directions(names: Sequence[str]) -> bool:
    """Most names must have a direction, since among many tenants some are called `check-in` or `far-out`."""
    directed = [meaning(name).directions for name in names if meaning(name).directions]
    return len(set(directed)) > 1 and 2 * len(directed) >= len(names)


def ask(problem: str, candidates: Sequence[str]) -> TraceError:
    """The error that asks the user to choose."""
    return TraceError(
        f"{problem}; choose with --column from {listed(candidates)}, by a name or a pattern,"
        f" or take all with --column '{EVERYTHING}'"
    )


def not_found(name: str, candidates: Sequence[str]) -> TraceError:
    return TraceError(f"--column {quoted(name)} names no single column; choose from {listed(candidates)}")


# Finding what --column names


def _matches(headings: Sequence[str], name: str) -> list[int]:
    """By the whole name, else by a pattern, else by a part that only one has."""
    if found := fitting(headings, name):
        return found
    found = holding(headings, name)
    if len(found) == 1:
        return found
    candidates = [headings[position] for position in found] or headings
    raise not_found(name, candidates)


def fitting(headings: Sequence[str], name: str) -> list[int]:
    """The positions with that whole name, or else those that fit it as a pattern."""
    pattern = name.strip().casefold()
    folded = (heading.casefold() for heading in headings)
    whole = [position for position, heading in enumerate(headings) if name in (heading, units.without_unit(heading))]
    return whole or [position for position, text in enumerate(folded) if text == pattern or fnmatchcase(text, pattern)]


def holding(headings: Sequence[str], name: str) -> list[int]:
    """The positions of those that have the name as a part."""
    return [position for position, heading in enumerate(headings) if name.strip().casefold() in heading.casefold()]


# What a name says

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


def is_anonymous(heading: str) -> bool:
    """Whether a heading, like `value` or `Mbit/s`, says nothing of whose traffic it is."""
    return units.is_unit(heading) or _ANONYMOUS.issuperset(words(units.without_unit(heading)))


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
