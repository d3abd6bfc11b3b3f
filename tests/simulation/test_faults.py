import logging
import os
import time
from collections import Counter

import pytest

from tests.simulation import faults
from tests.simulation.world import World

SCHEDULES, FIRST_SEED = int(os.environ.get("SCHEDULES", 25)), int(os.environ.get("SEED", 0))


@pytest.mark.slow
@pytest.mark.timeout(240 + SCHEDULES)
def test_no_schedule_of_faults_breaks_a_promise(disk, caplog):
    caplog.set_level(logging.INFO if SCHEDULES == 1 else logging.ERROR)
    counts, breaches = Counter(), []
    began = time.process_time()
    for seed in range(FIRST_SEED, FIRST_SEED + SCHEDULES):
        caplog.clear()
        world = World(seed, disk)
        referee = world.run()
        counts += referee.counts
        found = [f"{promise}, {detail}" for promise, detail in referee.broken.items()]
        found += [f"{record.message}: {record.exc_info[1]!r}" for record in caplog.records if record.exc_info]
        if found:
            breaches.append("\n    ".join([f"SEED={seed}", *found, *map(str, world.faults)]))
    heading = f"{SCHEDULES} schedules, of {(time.process_time() - began) / SCHEDULES:.2f} s of CPU each"
    print(heading, *(f"{count:>8} {what}" for what, count in sorted(counts.items())), sep="\n")
    assert not breaches, "\n".join(breaches)
    assert counts["converged"] >= SCHEDULES
    if SCHEDULES >= 25:
        assert all(counts[what] for what in ("pools with Prometheus", "reports owed", "missed periods"))
        assert all(counts[kind.__name__] for kind in faults.KINDS)
        assert all(counts[f"faults at the step {step}"] for step in faults.STEPS)


def test_a_seed_keeps_every_promise_and_repeats_exactly(disk):
    referees = [World(3, disk).run() for _ in range(2)]
    assert not referees[0].broken
    first, second = ([kept.to_json() for kept in referee.reservations.values()] for referee in referees)
    for reservation in first + second:
        del reservation["fence"]  # from the database's own clock
    assert first == second != []


@pytest.mark.parametrize("seed", [12, 469, 1714])
def test_an_agent_holds_its_lease_after_the_clock_is_set_back(disk, seed):
    assert not World(seed, disk, services=False).run().broken
