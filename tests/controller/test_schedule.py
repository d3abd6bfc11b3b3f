from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.model.period import Period
from controller.model.settings import Schedule
from controller.schedule import Progress


def at(clock):
    return datetime.fromisoformat(f"2026-03-29T{clock}").replace(tzinfo=UTC)  # Europe changes its clocks at 01:00


def period(clock):
    return clock and Period(at(clock), at(clock) + timedelta(minutes=10))


@pytest.mark.parametrize(
    ("now", "last", "expected"),
    [
        ("00:59:29", "00:50", None),
        ("00:59:30", "00:50", "01:00"),
        ("00:59:40", "01:00", None),
        ("01:07:00", "00:50", "01:00"),  # late, but the period still lasts
        ("01:09:58", "00:50", "01:10"),  # too late for a round
        ("05:02:00", "00:50", "05:00"),
        ("01:02:00", None, "01:00"),
    ],
)
def test_the_period_that_is_due(now, last, expected):
    progress = Progress(Schedule())
    for reserved in ("00:50", last or "00:50"):
        progress.reserved(period(reserved))
    assert progress.due(at(now)) == period(expected)


@given(st.lists(st.integers(1, 500), min_size=1, max_size=60))
def test_however_irregular_the_wake_ups_each_period_is_due_once(pauses):
    now, done, progress = at("00:00"), [], Progress(Schedule())
    for pause in pauses:
        now += timedelta(seconds=pause)
        while next_one := progress.due(now):
            progress.reserved(next_one)
            done.append(next_one)
    assert done == [done[0].shifted(step) for step in range(len(done))]
