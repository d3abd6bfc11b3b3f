"""The comparisons let additions through, and nothing else."""

import pytest

from tests.releases.comparing import column_breaks, interface_breaks, metric_breaks, shape, shape_breaks, value_breaks


def key(*forms, **facts):
    return {"parts": {"key": {"accepts": list(forms), **facts}}}


def number(**bounds):
    return {"type": "number", **bounds}


def text(*choices):
    return {"type": "text", "choices": choices}


def gauge(**labels):
    return {"up": {"type": "gauge", "labels": labels}}


@pytest.mark.parametrize(
    ("breaks", "narrow", "wide"),
    [
        (interface_breaks, {}, key(default=1)),
        (interface_breaks, key(required=True), key(default=1)),
        (interface_breaks, key(text("a")), key(text("a", "b"))),
        (interface_breaks, key(text("a")), key({"type": "text"})),
        (interface_breaks, key(text("a")), key({"type": "boolean"}, text("a"))),
        (interface_breaks, key({"type": "integer"}), key(number())),
        (interface_breaks, key(number(lowest=[0, True])), key(number(lowest=[0, False]))),
        (interface_breaks, key(number(highest=[1, True])), key(number(highest=[1, False]))),
        (interface_breaks, key(number(highest=[1, False])), key(number())),
        (value_breaks, [{"a": 1.0}], [{"a": 1.0, "b": 2}]),
        (shape_breaks, shape([{"a": 1.5}]), shape([{"a": 2.5, "b": 2}])),
        (shape_breaks, shape(1.5, None), shape(1.5)),
        (column_breaks, ["a"], ["a", "b"]),
        (metric_breaks, gauge(part=["a"]), gauge(part=["a", "b"])),
    ],
)
def test_a_change_that_is_allowed_is_a_break_when_undone(breaks, narrow, wide):
    assert not list(breaks(narrow, wide))
    assert list(breaks(wide, narrow))


@pytest.mark.parametrize(
    ("breaks", "old", "new"),
    [
        (interface_breaks, {}, key(required=True)),
        (interface_breaks, key(position=0), key(position=1)),
        (value_breaks, [1.0], [1.0, 2.0]),
        (value_breaks, True, 1),
        (column_breaks, ["a"], ["b", "a"]),
        (metric_breaks, gauge(), gauge(link=["a"])),
    ],
)
def test_some_additions_and_lookalikes_are_breaks(breaks, old, new):
    assert list(breaks(old, new))
