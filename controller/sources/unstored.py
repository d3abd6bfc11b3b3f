"""Demand that has been measured, and waits in memory for the next cycle to store it."""

from dataclasses import replace
from datetime import datetime, timedelta

from bandmarket_shaper.samples import ShaperSample
from controller.model.demand import Demand, ShaperTotals
from controller.model.period import Period
from controller.model.roster import Renames

OLDEST_PERIODS = 144
MOST_PERIODS = 2 * OLDEST_PERIODS  # that wait here while the ledger is away; the oldest give way


class UnstoredDemand:
    """The agents' reports and the shaper's samples are added up here, by period, until the `Observer` takes them."""

    def __init__(self, length: timedelta) -> None:
        self.length = length
        self._periods: dict[Period, Demand] = {}

    def at(self, instant: datetime, tenants: tuple[str, ...]) -> Demand:
        """The demand of that instant's period, to add samples to. Its first rows are `tenants`, in that order."""
        period = Period.containing(instant, self.length)
        demand = self._periods.get(period)
        if demand is None:
            demand = Demand.unmeasured(period, tenants)
        elif demand.tenants is not tenants and demand.tenants[: len(tenants)] != tenants:  # after a reload
            demand = demand.joined(Demand.unmeasured(period, tenants), replace=False)
        self._keep(demand)
        return demand

    def add_shaper_sample(self, sample: ShaperSample, ended: datetime) -> None:
        demand = self.at(ended - timedelta(seconds=sample.seconds / 2), sample.tenants)
        totals = demand.shaper
        if totals is None:  # the period's first sample
            totals = ShaperTotals.empty(len(demand.tenants))
            self._keep(replace(demand, shaper=totals))
        totals.add(sample)

    def rename(self, renames: Renames) -> None:
        for period, demand in self._periods.items():
            self._periods[period] = replace(demand, tenants=renames.apply(demand.tenants))

    def take(self) -> list[Demand]:
        taken, self._periods = list(self._periods.values()), {}
        return taken

    def _keep(self, demand: Demand) -> None:
        self._periods[demand.period] = demand
        if len(self._periods) > MOST_PERIODS:
            del self._periods[min(self._periods)]
