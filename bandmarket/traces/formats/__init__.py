"""Every format that is read or refused by name, and how each is told from the others: by content, never by name.

A reader gives the rows of a table to `tables.read`, or labelled points to `points.as_series`. Those two apply
--column, --label and --unit, so a reader only has to know its layout. To add a format, add a line to `FORMATS`.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from bandmarket.traces import tables, text
from bandmarket.traces.formats import (
    clouds,
    documents,
    exporters,
    influx,
    mrtg,
    parquet,
    pollers,
    refusals,
    rrdtool,
    workbook,
)
from bandmarket.traces.formats.documents import has, lists
from bandmarket.traces.notes import Notes
from bandmarket.traces.series import Series
from bandmarket.traces.trace import Hints, TraceError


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


# The first that fits is taken. Any other text is a delimited table.
FORMATS = (
    Binary("Excel", b"PK\x03\x04", workbook.read),
    Binary("Parquet", b"PAR1", parquet.read),
    Binary("an RRD", b"RRD\0", refusals.rrd),
    Binary("nfcapd", b"\x0c\xa5", refusals.flows),
    Binary("sar's daily file", b"\x96\xd5", refusals.sar),
    Text("rrdtool dump or xport", r"(?s)\s*(?=<).*<(rrd|xport)>", rrdtool.read_xml),
    Text("other XML, or HTML", r"(?i)\s*<(\?xml|!doctype|html)", refusals.markup),
    Text("rrdtool fetch", r"\s*\w[\w \t-]*\n\s*\d{9,10}: ", rrdtool.read_fetch),
    Text("rrdtool 1.4 xport --json", r"\s*\{ about: 'RRDtool", refusals.old_xport),
    Text("MRTG", r"\s*\d{9,10}( +-?\d+){2} *\n\s*\d{9,10}( +\d+){4}\s", mrtg.read),
    Text("InfluxDB's CLI, grouped", r"(>.*\n|\s)*name: .*\n\s*tags: ", influx.read_text),
    Text("nfdump", r"\s*(ts,te,td,|firstSeen,|Date (first seen|flow start) )", refusals.flows),
    Text(
        "sar", r"(.*\n){0,5}\d\d[:.]\d\d[:.]\d\d( [AP]M)?[ \t]+IFACE\s|\s*Linux .*\(\d+ CPU\)\s+\d\d[:.]", refusals.sar
    ),
    Text("dstat without --epoch", r'(?si)\s*"?(pcp-)?(dstat|dool) [^\n]*CSV output(?!.*\bepoch"?,)', refusals.dstat),
    Json("Datadog", clouds.is_datadog, clouds.datadog),
    Json("VictoriaMetrics", lists("metric", "values", "timestamps"), exporters.victoria_metrics),
    Json("Prometheus", lists("values"), exporters.prometheus),
    Json("Graphite", lists("target", "datapoints"), exporters.graphite),
    Json("CloudWatch", has("MetricDataResults"), exporters.cloudwatch_data),
    Json("CloudWatch", has("Datapoints"), exporters.cloudwatch_statistics),
    Json("rrdtool", has("meta", "data"), rrdtool.read_json),
    Json("InfluxDB", lists("results"), influx.read_json),
    Json("Azure", clouds.is_azure, clouds.azure),
    Json("Google Cloud", lists("timeSeries"), clouds.google),
    Json("Zabbix", pollers.is_zabbix, pollers.zabbix),
    Json("vnstat", has("vnstatversion", "interfaces"), pollers.vnstat),
    Json("pmacct", pollers.is_pmacct, pollers.pmacct),
    Json("nfdump", refusals.are_flows, refusals.flows),
    Json("sadf -j", has("sysstat"), refusals.sar),
    Json("Prometheus", exporters.is_prometheus_by_name, exporters.prometheus_by_name),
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
