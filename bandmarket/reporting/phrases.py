"""Counts, lengths of time and missing figures, as every command writes them for people."""

from datetime import timedelta

from bandmarket_runtime.config import Duration


def counted(count: int, noun: str) -> str:
    """Such as "1 period" or "1,200 periods"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rounded_time(time: timedelta) -> str:
    """Such as "3.5 days"."""
    for unit, size in (("days", timedelta(days=1)), ("hours", timedelta(hours=1)), ("minutes", timedelta(minutes=1))):
        if time >= 2 * size:
            return f"{round(time / size, 1):,g} {unit}"
    return str(Duration(seconds=time.total_seconds()))


def or_dash(figure: float | None, spec: str) -> str:
    """A table's cell, in the format `spec`."""
    return "-" if figure is None else format(figure, spec)
