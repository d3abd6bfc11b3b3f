"""How many exchanges a round takes on real traffic, in a replay of each trace's first three days."""

from dataclasses import replace
from statistics import median

from bandmarket.offline.replay import run
from bandmarket.offline.replay.history import History
from benchmarks.forecasts import periods_of
from benchmarks.rig import report
from controller.model.settings import ForecastSettings, Pool
from forecasting.seasonal_profile import DAY

_MOST_IN_THE_MEDIAN = {"abilene": 1, "geant": 1, "bitbrains_tx": 2, "bitbrains_rx": 2}


def exchanges() -> None:
    for name, target in _MOST_IN_THE_MEDIAN.items():
        periods = periods_of(name)
        history = History.of(replace(periods, mbps=periods.mbps[: round(3 * DAY / periods.step)]))
        steps = list(run.replay(history, run.config_for(history.trace, Pool(), ForecastSettings()), "mixed"))
        counts = [step.exchanges for step in steps]
        report(
            f"exchanges on {name}, mixed",
            f"median {median(counts):g}, at most {max(counts)}; one in {counts.count(1) / len(counts):.0%} of rounds",
            median(counts) <= target and all(step.converged for step in steps),
            target=f"median {target}",
        )
