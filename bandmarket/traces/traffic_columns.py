"""Tell traffic from a file's other measurements, such as CPU, by the words in their names; and apply --column."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from bandmarket.traces import units
from bandmarket.traces.trace import TraceError
from bandmarket_runtime.wording import listed, quoted

_TRAFFIC = {
    *("network", "net", "traffic", "bandwidth", "throughput", "rx", "tx", "in", "out", "ingress", "egress"),
    *("inbound", "outbound", "received", "recv", "sent", "transmitted", "upload", "download"),
}
_OTHER = {
    *("cpu", "cpuutilization", "mem", "memory", "ram", "disk", "iops", "load", "temperature", "uptime", "latency"),
    *("rtt", "packets", "pkts", "pps", "errors", "drops", "discards", "requests", "percent", "pct", "%", "coverage"),
}
_AMOUNT = {"value", "values", "val", "y", "rate", "usage", "demand", "average", "avg", "mean", "sum", "max"}


def words(heading: str) -> list[str]:
    """In lower case, split at punctuation and in camelCase: `NetworkOut %` is network, out and %."""
    return re.findall(r"[^\W_]+|%", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())


def is_traffic(heading: str) -> bool:
    return bool(units.spelled_in(heading) or _TRAFFIC.intersection(words(heading))) and not _is_other(heading)


def is_anonymous(heading: str) -> bool:
    """Whether a heading, like `value` or `Mbit/s`, says nothing of whose traffic it is."""
    return units.is_unit(heading) or _AMOUNT.issuperset(words(units.without_unit(heading)))


def choose(headings: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """The positions of those that --column names. Without it all, unless traffic stands among other metrics."""
    if wanted:
        return sorted({position for name in wanted for position in _matches(headings, name)})
    traffic = list(filter(is_traffic, headings))
    if traffic and any(map(_is_other, headings)):
        raise TraceError(
            f"holds other metrics beside traffic; choose with --column from {listed(traffic)},"
            " or take all with --column '*'"
        )
    return list(range(len(headings)))


def _is_other(heading: str) -> bool:
    return bool(_OTHER.intersection(words(heading)))


def _matches(headings: Sequence[str], name: str) -> list[int]:
    """By the whole name, else by a pattern, else by a part that only one has."""
    part = name.strip().casefold()
    folded = [heading.casefold() for heading in headings]
    whole = [position for position, heading in enumerate(headings) if name in (heading, units.without_unit(heading))]
    fitting = [position for position, heading in enumerate(folded) if heading == part or fnmatchcase(heading, part)]
    holding = [position for position, heading in enumerate(folded) if part in heading]
    if whole or fitting or len(holding) == 1:
        return whole or fitting or holding
    candidates = [headings[position] for position in holding] or headings
    raise TraceError(f"--column {quoted(name)} names no single column; choose from {listed(candidates)}")
