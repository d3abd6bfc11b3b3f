"""Every file of ../shared/exports/cases, against the result that its expected.csv gives."""

import csv
import shlex
from datetime import datetime

import numpy as np
import pytest

from bandmarket.traces import Hints, read_trace
from bandmarket.traces.trace import TraceError
from tests.support.machine import ROOT

CASES = ROOT.parent / "shared" / "exports" / "cases"
EXPECTED = CASES / "expected.csv"
# These layouts are not read. The refusal must say which one it found.
REFUSED = {"sar_text.txt": "sar", "dstat.csv": "dstat", "nfdump_flows.csv": "flow"}
EXTRAS = {"table.parquet": "pyarrow"}


def cases():
    if not EXPECTED.exists():
        return [pytest.param(None, marks=pytest.mark.skip(reason="needs ../shared/exports/cases"))]
    rows = csv.DictReader(EXPECTED.read_text(encoding="utf-8").splitlines())
    return [pytest.param(row, id=row["file"]) for row in rows]


def hints(options):
    words = shlex.split(options.partition(" (or ")[0])
    pairs = list(zip(words[::2], words[1::2], strict=True))
    return Hints(
        unit=dict(pairs).get("--unit"),
        columns=tuple(value for flag, value in pairs if flag == "--column"),
        labels=tuple(value for flag, value in pairs if flag == "--label"),
    )


def outcome(case, options):
    """The trace, or the words of the refusal without the file's name."""
    path = CASES / case["file"]
    try:
        return read_trace(path, hints(options)).trace
    except TraceError as error:
        return str(error).removeprefix(str(path))


def assert_right(trace, case):
    assert not isinstance(trace, str), trace
    start = datetime.fromisoformat(case["first_timestamp_utc"]).timestamp()
    assert (len(trace.names), trace.step, trace.start) == (int(case["series"]), int(case["step_seconds"]), start)
    measured = trace.mbps[~np.isnan(trace.mbps).all(axis=1)]
    assert np.nansum(measured, axis=1).mean() == pytest.approx(float(case["mean_total_mbps"]), rel=2e-4)


@pytest.mark.parametrize("case", cases())
def test_a_case_is_right_with_its_options_and_never_wrong_with_fewer(case):
    if case["file"] in EXTRAS:
        pytest.importorskip(EXTRAS[case["file"]])
    if case["file"] in REFUSED:
        for options in (case["options"], ""):
            assert REFUSED[case["file"]] in outcome(case, options)
        return
    assert_right(outcome(case, case["options"]), case)
    each = ["--" + option for option in case["options"].split("--")[1:]]
    for options in {"", *each} - {case["options"]}:
        result = outcome(case, options)
        if isinstance(result, str):
            assert "--column" in result or "--unit" in result
        else:
            assert_right(result, case)
