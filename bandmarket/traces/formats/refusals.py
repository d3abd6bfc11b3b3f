"""Formats that are known and not read. Each refusal names the format, and how to get a file that is read."""

from collections.abc import Callable
from typing import Any, NoReturn

from bandmarket.traces.formats import documents
from bandmarket.traces.trace import TraceError


def _refusal(message: str) -> Callable[..., NoReturn]:
    def refuse(*_: object) -> NoReturn:
        raise TraceError(message)

    return refuse


flows = _refusal(
    "holds flow records, as from nfdump, and these are not samples at a regular step; sum each capture file by"
    " address with: (echo time,tenant,bytes/sample; for f in nfcapd.2*; do"
    """ nfdump -r $f -q -N -A srcip -o 'fmt:%sa,%byt' | sed "s/^/${f#*.},/"; done) > traffic.csv"""
)
sar = _refusal(
    "is from sar, in a form that is not read; export it with `sadf -d /var/log/sa/saDD -- -n DEV`"
    " (in /var/log/sysstat on Debian), and give --column txkB/s"
)
dstat = _refusal(
    "is from dstat, whose times have no year; record it with `dstat --epoch --net --output FILE 300`,"
    " and give --column send --unit B/s"
)
rrd = _refusal("is a binary RRD; export it with `rrdtool dump FILE`, or with `rrdtool fetch FILE AVERAGE -s -30d`")
old_xport = _refusal("is from an old `rrdtool xport --json`, which is not valid JSON; export it without --json")
markup = _refusal("is HTML, or XML that is not from `rrdtool dump` or `rrdtool xport`; export it as CSV")


def are_flows(document: Any) -> bool:
    """The records of `nfdump -o json`, or pmacct's where each is a flow and not a bin."""
    first = documents.as_list(document)[0]
    return documents.has("in_bytes", "in_packets", "proto")(first) or documents.has("timestamp_start", "bytes")(first)
