import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bandmarket.traces.trace import TraceError

NOON = 1773403200
TIMES = [NOON, NOON + 60]
RESULT = [
    {"metric": {"job": "edge", "tenant": "a", "pod": "x"}, "values": [[NOON, "1"], [NOON + 60, "2"]]},
    {"metric": {"job": "edge", "tenant": "b", "pod": "y"}, "values": [[NOON, "NaN"], [NOON + 60, "4"]]},
]
PROMETHEUS = {"status": "success", "data": {"resultType": "matrix", "result": RESULT}}
RECORDS = [{"time": NOON, "a": 1, "b": None}, {"time": NOON + 60, "a": 2, "b": 4}]
DOCUMENTS = {
    "prometheus": (PROMETHEUS, {"labels": ("tenant",)}),
    "graphite": (
        [{"target": "a", "datapoints": [[1, NOON], [2, NOON + 60]]}, {"target": "b", "datapoints": [[4, NOON + 60]]}],
        {},
    ),
    "cloudwatch pages": (
        {
            "MetricDataResults": [
                {"Id": "m1", "Label": "a", "Timestamps": TIMES[1:], "Values": [2]},
                {"Id": "m2", "Label": "b", "Timestamps": TIMES[1:], "Values": [4]},
                {"Id": "m1", "Label": "a", "Timestamps": TIMES[:1], "Values": [1]},
            ]
        },
        {},
    ),
    "records": (RECORDS, {}),
    "lines": ("\n".join(map(json.dumps, RECORDS)), {}),
}


@pytest.mark.parametrize("exporter", DOCUMENTS)
def test_json_reads_once_its_unit_is_given(read, exporter):
    document, hints = DOCUMENTS[exporter]
    with pytest.raises(TraceError, match="--unit"):
        read(document, **hints)
    trace = read(document, unit="Mbit/s", **hints).trace
    assert (trace.names, trace.start, trace.step) == (("a", "b"), NOON, 60)
    assert_allclose(trace.mbps, [[1, np.nan], [2, 4]])


def test_series_are_named_by_the_labels_that_differ(read):
    assert read(PROMETHEUS, unit="bps").trace.names == ("x a", "y b")
    with pytest.raises(TraceError, match="does not tell the series apart"):
        read(PROMETHEUS, unit="bps", labels=("job",))


@pytest.mark.parametrize(("unit", "mbps"), [("Bytes", 8), ("Megabits/Second", 3)])
def test_cloudwatch_amounts_come_from_the_sum_and_rates_from_the_average(read, unit, mbps):
    points = [{"Timestamp": time, "Sum": 60e6, "Average": 3, "Unit": unit} for time in TIMES]
    assert_allclose(read({"Label": "NetworkOut", "Datapoints": points}).trace.mbps, mbps)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ('{\n"data": [', "line 2 is not valid JSON"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
        ({"status": "error", "error": "timeout"}, "timeout"),
        ({"data": {"resultType": "vector", "result": []}}, "query_range"),
        ({"data": {"result": []}}, "no samples"),
        ({"data": {"result": [{"values": [[1]]}]}}, "not as its exporter writes"),
        ({"Datapoints": [{"Unit": "Percent"}]}, "not traffic"),
        ({"tenants": 3}, "is not JSON from"),
    ],
)
def test_json_that_holds_no_traffic_is_refused(read, document, message):
    with pytest.raises(TraceError, match=message):
        read(document)
