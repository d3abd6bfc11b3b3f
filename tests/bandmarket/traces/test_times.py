import pytest

from bandmarket.traces.trace import TraceError

NOON = 1773403200


def table(*stamps):
    return "timestamp,a\n" + "".join(f'"{stamp}",{number}\n' for number, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    "stamp",
    [
        *("1773403200", "1773403200000", "1773403200000000000", "1,773,403,200", "46094.5", "20260313120000"),
        *("2026-03-13 12:00", "2026-03-13T13:00:00+01:00", "2026/03/13 12:00:00", "2026-03-13 12:00:00 UTC"),
        *("13.03.2026 12:00", "13.03.26 12:00", "13/03/2026 12:00", "3/13/2026 12:00 PM", "13-Mar-2026 12:00"),
        *("2026-03-13 13:00 CET", "2026-03-13 14:00 UTC+2", "2026-03-13 13:00 Europe/Berlin", "2026年3月13日 12:00"),
        *("Fri, 13 Mar 2026 12:00:00 GMT", "Mar 13, 2026 @ 12:00:00.000", "13/Mar/2026:12:00:00 +0000"),
        *("Fri Mar 13 2026 13:00:00 GMT+0100 (Central European Time)", "Fri Mar 13 07:00:00 EST 2026"),
        "2026-03-13 13:00:00 +0100 CET",
    ],
)
def test_every_spelling_of_a_time_is_the_same_instant(read, stamp):
    trace = read(table(stamp, NOON + 60)).trace
    assert (trace.start, trace.step) == (NOON, 60)


def test_day_against_month_is_never_guessed(read):
    content = table("01/02/2026 00:00", "01/02/2026 00:05")
    with pytest.raises(TraceError, match=r"line 2.*dmy for 01 February 2026 or --date-order mdy for 02 January"):
        read(content)
    assert read(content, date_order="dmy").trace.start - read(content, date_order="mdy").trace.start == 30 * 86_400


def test_one_telling_date_settles_the_order_of_all(read):
    assert read(table("12/03/2026 12:00", "13/03/2026 12:00")).trace.start == NOON - 86_400


def test_the_hour_that_repeats_when_clocks_go_back_is_kept_apart(read):
    stamps = [f"2026-10-25 {clock}" for clock in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")]
    assert read(table(*stamps), timezone="Europe/Berlin").trace.mbps[:, 0].tolist() == [0, 1, 2, 3, 4, 5]
    assert read(table(*stamps[::-1]), timezone="Europe/Berlin").trace.mbps[:, 0].tolist() == [5, 4, 3, 2, 1, 0]


def test_a_zone_in_the_heading_is_used(read):
    content = table("2026-03-13 14:00", "2026-03-13 14:05").replace("timestamp", "Time (UTC+2)")
    assert read(content, unit="Mbps").trace.start == NOON


@pytest.mark.parametrize(
    ("stamps", "hints", "message"),
    [
        (("2026-03-13 12:00 IST", "2026-03-13 12:05 IST"), {}, "IST.*--timezone"),
        (("1.7734E+12", "1.77341E+12"), {}, "rounded"),
        ((NOON, NOON + 60), {"timezone": "Mars/Olympus"}, "unknown"),
        (("13/03/2026", "03/14/2026"), {}, "line 3"),
    ],
)
def test_unclear_times_are_refused(read, stamps, hints, message):
    with pytest.raises(TraceError, match=message):
        read(table(*stamps), **hints)
