"""Every format that is read or refused, and how each is told from the others.

A file is judged by its content and never by its name, since exports are saved under any. `read_file` tries the entries
of `FORMATS`: by the first bytes, then by the start of the text, then by the shape of the JSON. Any other text is a
delimited table. Some formats are listed only to be refused: as a table they would be misread, or refused with a message
that is of no help.

The readers are in `sheets`, `pollers`, `databases` and `clouds`; `documents` decodes JSON for them. A reader hands the
rows of a table to `tables.read`, or labelled points to `points`. Those two apply --column, --label and --unit, so a
reader only has to know its layout. To add a format, write its reader and add a line to `FORMATS`.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import msgspec

from bandmarket.traces import tables, text
from bandmarket.traces.formats import clouds, databases, documents, pollers, sheets
from bandmarket.traces.formats.documents import has, lists
from bandmarket.traces.series import Series
from bandmarket.traces.trace import Hints, Notes, TraceError


@dataclass(frozen=True)
class Binary:
    """A format known by its first bytes."""

    name: str
    magic: bytes
    read: Callable[[Path, Hints, Notes], list[Series]]


@dataclass(frozen=True)
class Text:
    """A format known by a pattern that the start of its text matches."""

    name: str
    pattern: str
    read: Callable[[Path, Hints, Notes], list[Series]]


@dataclass(frozen=True)
class Json:
    """A format known by the shape of its document."""

    name: str
    fits: Callable[[Any], bool]
    read: Callable[[Any, Hints, Notes], list[Series]]


def _refusal(message: str) -> Callable[..., NoReturn]:
    """The reader of a format that is known and not read. Its message says how to get a file that is."""

    def refuse(*_: object) -> NoReturn:
        raise TraceError(message)

    return refuse


_refuse_flows = _refusal(
    "holds flow records, as from nfdump, and these are not samples at a regular step; sum each capture file by"
    " address with: (echo time,tenant,bytes/sample; for f in nfcapd.2*; do"
    """ nfdump -r $f -q -N -A srcip -o 'fmt:%sa,%byt' | sed "s/^/${f#*.},/"; done) > traffic.csv"""
)
_refuse_sar = _refusal(
    "is from sar, in a form that is not read; export it with `sadf -d /var/log/sa/saDD -- -n DEV`"
    " (in /var/log/sysstat on Debian), and give --column txkB/s"
)
_refuse_dstat = _refusal(
    "is from dstat, whose times have no year; record it with `dstat --epoch --net --output FILE 300`,"
    " and give --column send --unit B/s"
)
_refuse_rrd = _refusal(
    "is a binary RRD; export it with `rrdtool dump FILE`, or with `rrdtool fetch FILE AVERAGE -s -30d`"
)
_refuse_old_xport = _refusal("is from an old `rrdtool xport --json`, which is not valid JSON; export it without --json")
_refuse_markup = _refusal("is HTML, or XML that is not from `rrdtool dump` or `rrdtool xport`; export it as CSV")


def _are_flows(document: Any) -> bool:
    """The records of `nfdump -o json`, or pmacct's where each is a flow and not a bin."""
    first = documents.as_list(document)[0]
    return documents.has("in_bytes", "in_packets", "proto")(first) or documents.has("timestamp_start", "bytes")(first)


# The first that fits is taken, so a narrow shape stands before a wider one that it fits too.
FORMATS = (
    Binary("Excel", b"PK\x03\x04", sheets.workbook),
    Binary("Parquet", b"PAR1", sheets.parquet),
    Binary("an RRD", b"RRD\0", _refuse_rrd),
    Binary("nfcapd", b"\x0c\xa5", _refuse_flows),
    Binary("sar's daily file", b"\x96\xd5", _refuse_sar),
    Text("rrdtool dump or xport", r"(?s)\s*(?=<).*<(rrd|xport)>", pollers.rrdtool_xml),
    Text("other XML, or HTML", r"(?i)\s*<(\?xml|!doctype|html)", _refuse_markup),
    Text("rrdtool fetch", r"\s*\w[\w \t-]*\n\s*\d{9,10}: ", pollers.rrdtool_fetch),
    Text("rrdtool 1.4 xport --json", r"\s*\{ about: 'RRDtool", _refuse_old_xport),
    Text("MRTG", r"\s*\d{9,10}( +-?\d+){2} *\n\s*\d{9,10}( +\d+){4}\s", pollers.mrtg),
    Text("InfluxDB's CLI, grouped", r"(>.*\n|\s)*name: .*\n\s*tags: ", databases.influx_text),
    Text("nfdump", r"\s*(ts,te,td,|firstSeen,|Date (first seen|flow start) )", _refuse_flows),
    Text(
        "sar", r"(.*\n){0,5}\d\d[:.]\d\d[:.]\d\d( [AP]M)?[ \t]+IFACE\s|\s*Linux .*\(\d+ CPU\)\s+\d\d[:.]", _refuse_sar
    ),
    Text("dstat without --epoch", r'(?si)\s*"?(pcp-)?(dstat|dool) [^\n]*CSV output(?!.*\bepoch"?,)', _refuse_dstat),
    Json("Datadog", clouds.is_datadog, clouds.datadog),
    Json("VictoriaMetrics", lists("metric", "values", "timestamps"), databases.victoria_metrics),
    Json("Prometheus", lists("values"), databases.prometheus),
    Json("Graphite", lists("target", "datapoints"), databases.graphite),
    Json("CloudWatch", has("MetricDataResults"), clouds.cloudwatch_data),
    Json("CloudWatch", has("Datapoints"), clouds.cloudwatch_statistics),
    Json("rrdtool", has("meta", "data"), pollers.rrdtool_json),
    Json("InfluxDB", lists("results"), databases.influx_json),
    Json("Azure", clouds.is_azure, clouds.azure),
    Json("Google Cloud", lists("timeSeries"), clouds.google),
    Json("Zabbix", pollers.is_zabbix, pollers.zabbix),
    Json("vnstat", has("vnstatversion", "interfaces"), pollers.vnstat),
    Json("pmacct", pollers.is_pmacct, pollers.pmacct),
    Json("nfdump", _are_flows, _refuse_flows),
    Json("sadf -j", has("sysstat"), _refuse_sar),
    Json("Prometheus", databases.is_prometheus_by_name, databases.prometheus_by_name),
    Json("records", documents.are_records, documents.records),
)

_JSON = re.compile(r'\s*(\{|\[\s*[\[{\]"])')


def read_file(path: Path, hints: Hints, notes: Notes) -> list[Series]:
    magic = _first_bytes(path)
    for entry in FORMATS:
        if isinstance(entry, Binary) and magic.startswith(entry.magic):
            return entry.read(path, hints, notes)
    start = text.start(path, hints.encoding)
    for entry in FORMATS:
        if isinstance(entry, Text) and re.match(entry.pattern, start):
            return entry.read(path, hints, notes)
    if _JSON.match(start):
        return _read_json(documents.load(path, hints), hints, notes)
    return tables.read_file(path, hints, notes)


def _read_json(document: Any, hints: Hints, notes: Notes) -> list[Series]:
    for content in documents.layers(document):
        if content == []:
            return []
        for entry in FORMATS:
            if isinstance(entry, Json) and entry.fits(content):
                try:
                    return entry.read(content, hints, notes)
                except msgspec.ValidationError as error:
                    raise TraceError(
                        f"looks like JSON from {entry.name}, but is not as its exporter writes it ({error});"
                        " export it again"
                    ) from None
    raise TraceError("is not JSON from a known exporter, nor a list of records; export it as CSV")


def _first_bytes(path: Path) -> bytes:
    """None of what is not a regular file, such as a pipe: `text` says what is wrong with it."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(8)
