import numpy as np
import pytest
from msgspec import structs

from controller.config import load
from controller.forecasts import LedgerForecaster
from controller.ledger.store import Ledger
from controller.model.demand import Demand
from controller.model.rules import PoolRules
from controller.model.settings import Link
from controller.sources.recording import import_demand, record_demand
from forecasting.forecast import Basis
from tests.forecasting.test_forecaster import reserved, traffic
from tests.support.ledgers import FIRST, opened
from tests.support.machine import wait_for
from tests.support.pools import write_config

DEMAND = traffic(200, 2)


@pytest.fixture
def ledger(tmp_path):
    with opened(f"sqlite:///{tmp_path}/bandmarket.db") as database:
        database.upgrade()
        yield Ledger(database, "default")


def measure(ledger, rows):
    demands = [Demand.measured(FIRST.shifted(row), ("acme", "bolt"), DEMAND[row], 2 * DEMAND[row]) for row in rows]
    record_demand(ledger, demands, peak=False)


def forecaster(tmp_path, ledger, settings=""):
    return LedgerForecaster(ledger, PoolRules(load(write_config(tmp_path, extra=f"[forecast]\n{settings}"))))


def test_a_restart_gives_the_same_forecasts_as_an_unbroken_run(tmp_path, ledger):
    unbroken = forecaster(tmp_path, ledger, 'history = "2h"')  # so short that only the saved state can match
    for row in range(60):
        measure(ledger, [row])
        expected = reserved(unbroken.forecast(FIRST.shifted(row + 1)))
        if row % 7 == 0:
            unbroken.save()
        assert reserved(forecaster(tmp_path, ledger, 'history = "2h"').forecast(FIRST.shifted(row + 1))) == expected


def test_an_outage_gives_a_steady_forecast_and_leaves_no_mark_once_filled(tmp_path, ledger):
    running = forecaster(tmp_path, ledger)
    measure(ledger, range(150))
    during = [running.forecast(FIRST.shifted(row)) for row in range(155, 170)]
    measure(ledger, range(150, 170))
    assert {basis for forecast in during for basis in forecast.basis} == {Basis.STALE}
    assert np.ptp([reserved(forecast) for forecast in during]) < 0.3 * reserved(during[0])
    after = FIRST.shifted(170)
    assert reserved(running.forecast(after)) == reserved(forecaster(tmp_path, ledger).forecast(after))


def test_new_links_and_routes_are_learnt_from_history_after_a_reload_or_a_restart(tmp_path, ledger):
    config = load(write_config(tmp_path))

    def routed(*routes):
        tenants = tuple(structs.replace(t, route=route) for t, route in zip(config.tenants, routes, strict=True))
        return PoolRules(structs.replace(config, named_links=(Link(id="east"), Link(id="west")), tenants=tenants))

    measure(ledger, range(30))
    period, running = FIRST.shifted(30), LedgerForecaster(ledger, PoolRules(config))
    changes = routed(("east",), ("west",)), routed(("east", "west"), ("east",))
    from_nothing = [LedgerForecaster(ledger, rules).forecast(period).link_thetas for rules in changes]
    assert from_nothing[0] != from_nothing[1]
    assert running.forecast(period).link_thetas == {}
    for rules, expected in zip(changes, from_nothing, strict=True):
        running.save()
        assert LedgerForecaster(ledger, rules).forecast(period).link_thetas == expected
        assert running.forecast(period, rules).link_thetas == expected


def test_the_peak_can_stand_for_a_period(tmp_path, ledger):
    measure(ledger, range(50))
    mean, peak = (
        forecaster(tmp_path, ledger, f'demand = "{kind}"').forecast(FIRST.shifted(50)) for kind in ("mean", "peak")
    )
    assert peak.mean == pytest.approx(2 * mean.mean)


def test_arima_garch_forecasts_at_once_and_is_fitted_in_the_background(tmp_path, ledger):
    measure(ledger, range(200))
    running = forecaster(tmp_path, ledger, 'model = "arima-garch"')
    assert set(running.forecast(FIRST.shifted(200)).basis) == {Basis.UNFITTED}
    wait_for(lambda: Basis.MODEL in running.forecast(FIRST.shifted(200)).basis)
    record_demand(ledger, [Demand.measured(FIRST, ("acme", "bolt"), 9 * DEMAND[0], 9 * DEMAND[0])], peak=False)
    assert Basis.MODEL in running.forecast(FIRST.shifted(200)).basis  # the fit outlasts learning anew


def measure_only(ledger, rows, tenant):
    column = ("acme", "bolt").index(tenant)
    samples = [(FIRST.shifted(row), DEMAND[row, column : column + 1]) for row in rows]
    record_demand(ledger, [Demand.measured(period, (tenant,), mbps, mbps) for period, mbps in samples], peak=False)


@pytest.mark.parametrize("restarted", [False, True])
@pytest.mark.parametrize("late", ["the oldest periods", "one tenant"])
def test_demand_that_arrives_late_is_learnt_as_if_it_had_been_on_time(tmp_path, ledger, late, restarted):
    running, period = forecaster(tmp_path, ledger), FIRST.shifted(60)
    measure(ledger, range(55, 60)) if late == "the oldest periods" else measure_only(ledger, range(60), "acme")
    without = running.forecast(period)
    running.save()
    measure(ledger, range(55)) if late == "the oldest periods" else measure_only(ledger, range(60), "bolt")
    learnt = (forecaster(tmp_path, ledger) if restarted else running).forecast(period)
    import_demand(ledger, [])  # forgets the saved state
    assert reserved(learnt) == reserved(forecaster(tmp_path, ledger).forecast(period)) != reserved(without)


def test_learning_anew_is_spread_over_cycles_while_the_old_forecaster_answers(tmp_path, ledger):
    running, period = forecaster(tmp_path, ledger), FIRST.shifted(20)
    measure(ledger, range(15, 20))
    before = reserved(running.forecast(period))
    measure(ledger, range(15))
    forecasts = [reserved(running.forecast(period, spare_seconds=0)) for _ in range(19)]  # one period each time
    assert forecasts == [before] * 18 + [reserved(forecaster(tmp_path, ledger).forecast(period))]


def test_a_late_sample_that_changes_little_costs_no_learning(tmp_path, ledger):
    measure(ledger, range(20))
    revision, _ = ledger.revised_since(0, FIRST.length)
    measure(ledger, [3])
    assert ledger.revised_since(revision, FIRST.length) == (revision, None)
