import pandas as pd
import pytest

from controller.config import load
from controller.ledger.store import existing_ledger
from tests.releases import ledgers
from tests.releases.comparing import assert_none, value_breaks
from tests.releases.folders import START, each_recording

FORECAST_TOLERANCE = 1e-6  # linear algebra rounds differently from one machine to the next
RELEARNT_TOLERANCE = 1e-3  # today's model is not the release's, but learns nearly the same of these steady tenants


@each_recording
def test_the_ledger_has_the_same_history_and_bill(release, ledger_url, tmp_path):
    recorded = ledgers.restore(release, ledger_url)
    assert_none(value_breaks(recorded["contents"], ledgers.contents(release.pool_file(tmp_path, ledger=ledger_url))))


@each_recording
async def test_a_controller_carries_on_with_the_saved_forecaster(release, ledger_url, tmp_path):
    recorded = ledgers.restore(release, ledger_url)
    stored = recorded["contents"]["history"]
    pool_file = release.pool_file(tmp_path, ledger=ledger_url, history=ledgers.SHORT_HISTORY)

    forecast = await ledgers.carry_on(pool_file, stored)

    *earlier, added = ledgers.history(pool_file)
    assert_none(value_breaks(stored, earlier, "history"))
    assert added["period_start"] == stored[-1]["period_end"]
    assert added["fence"] > stored[-1]["fence"]
    assert_none(value_breaks(recorded["resumed"], forecast, "forecast", FORECAST_TOLERANCE))


@each_recording
def test_the_imported_demand_is_read_back_as_it_was_given(release, ledger_url, tmp_path):
    ledgers.restore(release, ledger_url)
    given = pd.read_csv(release.inputs / "traffic.csv", index_col=0, parse_dates=True)
    config = load(release.pool_file(tmp_path, ledger=ledger_url).path)
    with existing_ledger(config.ledger, config) as ledger:
        stored = list(ledger.demand(config.schedule.period, given.index[0], START.replace(minute=0)))
    assert [demand.period.start for demand in stored] == list(given.index)
    for demand, row in zip(stored, given.to_numpy(), strict=True):
        assert demand.onto(tuple(given.columns)).mbps(peak=False) == pytest.approx(row, nan_ok=True)


@each_recording
async def test_a_new_forecaster_learns_the_same_demand_of_each_tenant(release, ledger_url, tmp_path):
    """This covers the demand that agents reported. θ is left out, since a version may set its margin differently."""
    recorded = ledgers.restore(release, ledger_url)
    ledgers.drop_saved_forecaster(ledger_url)
    forecast = await ledgers.carry_on(release.pool_file(tmp_path, ledger=ledger_url), recorded["contents"]["history"])
    assert_none(value_breaks(recorded["relearnt"]["tenants"], forecast["tenants"], "tenants", RELEARNT_TOLERANCE))
