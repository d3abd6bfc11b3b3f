from tests.releases import ledgers
from tests.releases.comparing import assert_none, value_breaks
from tests.releases.folders import each_release

FORECAST_TOLERANCE = 1e-6  # linear algebra rounds differently from one machine to the next


@each_release
def test_the_ledger_has_the_same_history_and_bill(release, ledger_url, tmp_path):
    recorded = ledgers.restore(release, ledger_url)
    assert_none(value_breaks(recorded["contents"], ledgers.contents(release.pool_file(tmp_path, ledger=ledger_url))))


@each_release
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


@each_release
async def test_the_stored_demand_gives_the_same_forecast(release, ledger_url, tmp_path):
    """No command prints the stored demand, so it is read through what a new forecaster learns from it."""
    recorded = ledgers.restore(release, ledger_url)
    ledgers.drop_saved_forecaster(ledger_url)
    forecast = await ledgers.carry_on(release.pool_file(tmp_path, ledger=ledger_url), recorded["contents"]["history"])
    assert_none(value_breaks(recorded["relearnt"], forecast, "forecast", FORECAST_TOLERANCE))
