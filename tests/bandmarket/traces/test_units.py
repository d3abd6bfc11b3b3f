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
    ("heading", "mbps"),
    [
        ("tx_kbps", 0.3),
        ("txkbps", 0.3),
        ("eth0_txkB/s", 2.4576),
        ("Out [MB/s]", 2400),
        ("BytesOut", 8e-6),
        ("Bytes Total/sec", 2.4e-3),
    ],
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


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("ifHCOutOctets", (500, 400)),
        ("OUTOCTETS", (500, 400)),
        ("bytes_out", ("500.00", "400.00")),
        ("bytes", (1.5, 4)),
    ],
)
def test_what_may_be_a_rate_under_a_heading_of_bytes_is_asked_about(read, heading, values):
    with pytest.raises(TraceError, match="--unit"):
        read(table(heading, values).replace("time", "timestamp"))


@pytest.mark.parametrize("heading", ["Rate (bytes)", "Throughput [bytes]", "throughput_bytes"])
def test_bytes_that_a_heading_calls_a_rate_are_per_second(read, heading):
    content = table(heading, (1_000_000, 500_000)).replace("time", "timestamp")
    assert_allclose(read(content).trace.mbps[:, 0], [8, 4])


@pytest.mark.parametrize("heading", ["acme", "acme_mbps"])
def test_a_unit_that_gives_an_implausible_rate_must_be_given(read, heading):
    content = table(heading, (37e6, 16e6)).replace("time", "timestamp")
    with pytest.raises(TraceError, match="implausible; give --unit"):
        read(content)
    assert "check --unit" in read(content, unit="Mbit/s").describe()


@pytest.mark.parametrize("mbps", [2, 20, 45, 80])
def test_a_counter_of_32_bits_is_noticed_and_read_across_its_wraps(read, mbps):
    rates = mbps * np.random.default_rng(0).uniform(0.9, 1.1, 100)
    content = table("bytes", np.cumsum(np.append(4e9, rates * 37.5e6)).astype(int) % 2**32)
    with pytest.raises(TraceError, match="like a counter"):
        read(content)
    trace = read(content, unit="bytes/counter").trace
    assert_allclose(trace.mbps[:-1, 0], rates, rtol=1e-6)
    assert not trace.doubts


def test_a_counter_that_may_wrap_twice_in_a_step_is_doubted(read):
    content = table("a", np.cumsum(np.linspace(80, 130, 50) * 37.5e6).astype(int) % 2**32)
    assert "64-bit" in read(content, unit="bytes/counter").trace.doubts[0]


def amounts(samples):
    return "time,bytes\n" + "".join(f"{1773403200 + time},{round(mbps * 37.5e6)}\n" for time, mbps in samples)


@pytest.mark.parametrize("delay", [0, 60, 200])
@pytest.mark.parametrize("every", [3, 20])
def test_amounts_within_one_step_are_added(read, delay, every):
    firsts = [(300 * tick, 3 if tick % every else 1) for tick in range(40)]
    seconds = [(300 * tick + delay, 2) for tick in range(0, 40, every)]
    trace = read(amounts(firsts + seconds)).trace
    assert trace.step == 300
    assert_allclose(trace.mbps[:40, 0], 3)


def test_amounts_that_an_overlapping_export_repeats_count_once(read):
    samples = [(300 * tick, tick % 3) for tick in range(9)]
    assert_allclose(read(amounts(samples + samples[4:])).trace.mbps[:, 0], [0, 1, 2] * 3)


def test_amounts_of_the_hour_that_repeats_are_not_added(read):
    trace = read(amounts([(300 * tick, 1) for tick in range(36)] + [(300 * tick, 3) for tick in range(12, 24)])).trace
    assert trace.mbps.max() == pytest.approx(2)
    assert "--timezone" in trace.doubts[-1]


@pytest.mark.parametrize("delay", [60, 120])
def test_amounts_at_no_steady_step_are_refused(read, delay):
    with pytest.raises(TraceError, match="irregular times"):
        read(amounts([(300 * tick + late, 1) for tick in range(20) for late in (0, delay)]))
