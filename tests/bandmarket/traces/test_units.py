import numpy as np
import pytest
from numpy.testing import assert_allclose

from bandmarket.traces.trace import TraceError


def table(heading, values=(300, 300)):
    return f"time,{heading}\n" + "".join(f"{1773403200 + 300 * tick},{value}\n" for tick, value in enumerate(values))


@pytest.mark.parametrize(
    ("unit", "mbps"),
    [
        *[(unit, 300) for unit in ("Mbit/s", "Mbps", "mbps", "Mb/s", "megabits per second")],
        *[(unit, 2400) for unit in ("MB/s", "MBps", "Megabytes/Second")],
        *[("bps", 3e-4), ("kb/s", 0.3), ("KiB/s", 2.4576), ("Gibit/s", 300 * 1073.741824)],
        *[("bytes", 8e-6), ("bytes/sample", 8e-6), ("B/min", 4e-5)],
    ],
)
def test_units_convert_in_their_common_spellings(read, unit, mbps):
    assert_allclose(read(table("a"), unit=unit).trace.mbps, mbps)


@pytest.mark.parametrize(
    ("heading", "mbps"), [("tx_kbps", 0.3), ("Out [MB/s]", 2400), ("BytesOut", 8e-6), ("Bytes Total/sec", 2.4e-3)]
)
def test_a_heading_may_state_the_unit(read, heading, mbps):
    assert_allclose(read(table(heading)).trace.mbps, mbps)


@pytest.mark.parametrize("heading", ["site B", "plan 100 Mbps", "Bits received", "rate(tx_bytes_total[5m])*8", "MBPS"])
def test_a_heading_that_only_hints_at_a_unit_is_not_trusted(read, heading):
    with pytest.raises(TraceError, match="--unit"):
        read(table(heading))


def test_a_counter_is_asked_about_and_then_read_by_its_rises(read):
    content = table("a", [37_500_000 * tick for tick in range(9, 40)] + [0, 75_000_000]).replace("time", "timestamp")
    with pytest.raises(TraceError, match="like a counter"):
        read(content)
    assert_allclose(read(content, unit="bytes/counter").trace.mbps[:, 0], [1] * 30 + [np.nan, 2, np.nan])
