from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from tenant_agent.cli import format_time, parse_time

BERLIN = ZoneInfo("Europe/Berlin")
NOW = datetime(2026, 3, 28, 20, 0, tzinfo=UTC)  # 21:00 there, and the clocks go forward in the night


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("23:00", "Sat 2026-03-28 23:00 CET"),
        ("21:00", "Sun 2026-03-29 21:00 CEST"),
        ("8:05:30", "Sun 2026-03-29 08:05:30 CEST"),
        ("24:00", "Sun 2026-03-29 00:00 CET"),
        ("2026-07-01 20:00", "Wed 2026-07-01 20:00 CEST"),
        ("2026-10-25T02:30+01:00", "Sun 2026-10-25 02:30 CET"),
    ],
)
def test_a_plain_time_is_the_next_one_on_the_zones_clocks(text, meant):
    assert format_time(parse_time(text, NOW, BERLIN), BERLIN) == meant


@pytest.mark.parametrize("text", ["02:30", "2026-10-25T02:30"])
def test_a_time_that_comes_twice_or_never_needs_an_offset(text):
    with pytest.raises(ValueError, match="give its offset"):
        parse_time(text, NOW, BERLIN)


@pytest.mark.parametrize("text", ["", "8pm", "24:01", "20:60", "9999-12-31T23:59-12:00", "0001-01-01"])
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match="is not a time like"):
        parse_time(text, NOW, BERLIN)
