import random

from controller.sources.range_query import Walk


def walked(periods, refuses):
    walk, fetched, refusals = Walk(periods, longest=1000), [], 0
    while asked := walk.next_range():
        if refuses(asked):
            walk.refused(asked)
            refusals += 1
        else:
            walk.answered(asked)
            fetched += asked
    return sorted(fetched), refusals


def test_every_period_outside_a_failing_stretch_is_fetched_once():
    chance = random.Random(1)
    for _ in range(200):
        periods = set(range(4032)) - set(chance.sample(range(4032), 5))
        first = chance.randrange(4032)
        bad = set(range(first, first + chance.choice([1, 2, 3, 10, 500])))
        assert walked(periods, bad.intersection)[0] == sorted(periods - bad)


def test_refusals_are_few_when_all_fails_and_bounded_when_much_does():
    assert walked(range(4032), lambda asked: True) == ([], 10)
    assert walked(range(4032), lambda asked: any(period % 2 for period in asked))[1] == 64
