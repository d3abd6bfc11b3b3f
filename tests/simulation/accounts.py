"""What must hold of stored demand and of bills. A period is its index here."""

import itertools
import math
from collections import defaultdict
from datetime import timedelta

from controller.billing import bills
from controller.model.period import EPOCH
from tests.simulation.metric_store import period_of
from tests.simulation.pool import AGENT_OF, LEAD, PERIOD

_LENGTH = timedelta(seconds=PERIOD)
_ON_ITS_WAY_SECONDS = 10 + LEAD  # an agent's wait for word of the controller, and the cycle that is under way


def _figures(samples):
    return len(samples), sum(samples) / len(samples), max(samples)


def _same(one, other):
    """The ledger keeps single precision."""
    return all(math.isclose(a, b, rel_tol=2e-5) for a, b in zip(one, other, strict=True))


class DemandAccount:
    """Compares the ledger's demand with what the agents reported, or with what the metric store served."""

    def __init__(self, world, referee, clock):
        self.measured = set()
        """The tenants of which any honest sample has been sent."""
        self._world, self._referee, self._clock = world, referee, clock
        self._stored = {}  # the number of samples, their mean and their peak, by tenant and period
        self._reports, self._replies = defaultdict(list), defaultdict(set)
        self._awaited, self._latest = [], {}
        self._rows = set()

    def reported(self, demand, at):
        if self._world.store:  # then reports are to be ignored
            return
        period = (at - EPOCH) // _LENGTH
        for tenant, mbps in demand.items():
            self._reports[tenant, period].append(mbps)
            if at > self._latest.get(tenant, EPOCH):  # after the clock is set back, a report looks like a replay
                self._latest[tenant] = at
                self._awaited.append((self._clock(), tenant, period, mbps))

    def served(self, tenant, period, samples):
        """In a reply that raised no doubt."""
        self.measured.add(tenant)
        self._replies[tenant, period].add(_figures(samples))

    def written(self, rows):
        """`rows` are the table's, each beginning with its period's start. Only those that changed are decoded."""
        require, world = self._referee.require, self._world
        before, self._rows = self._rows, rows
        require({row[0] for row in before} <= {row[0] for row in rows}, "demand is kept", "a period was lost")
        starts = [EPOCH + timedelta(milliseconds=row[0]) for row in rows - before]
        if not starts:
            return
        for demand in self._referee.ledger.demand(_LENGTH, min(starts), max(starts) + _LENGTH):
            for tenant, *figures in zip(demand.tenants, demand.samples, demand.mean, demand.peak, strict=True):
                key, figures = (tenant, demand.period.index), tuple(map(float, figures))
                old = self._stored.get(key, (0, 0, 0))
                if figures != old:
                    self._stored[key] = figures
                    detail = f"{tenant} in {demand.period} has {figures}, after {old}"
                    require(figures[0] >= old[0], "demand is kept", detail)
                    sent = any(_same(figures, f) for f in self._replies[key]) if world.store else self._behind(key)
                    require(sent, "demand is what was sent", detail)
                    self._referee.counts["figures of demand"] += 1

    def reserved(self):
        """The cycle must have stored each report that no fault has come near."""
        referee, due = self._referee, self._clock() - _ON_ITS_WAY_SECONDS
        for made, tenant, period, mbps in self._awaited:
            if made <= due and referee.owed("reserve", made) and referee.owed(AGENT_OF[tenant], made):
                stored = any(mbps in reports for reports in self._behind((tenant, period)))
                referee.require(stored, "reports are stored", f"that of {tenant} at {made:.2f} s")
                referee.counts["reports owed"] += 1
        self._awaited = [report for report in self._awaited if report[0] > due]

    def incomplete(self, until):
        """Of the store's periods before that one: the tenants and periods that the ledger does not have in full."""
        store = self._world.store
        return [
            (tenant, period)
            for period in range(period_of(store.first), until)
            if not store.refuses(period)
            for tenant in AGENT_OF
            if not _same(self._stored.get((tenant, period), (0, 0, 0)), _figures(store.whole(tenant, period)))
        ]

    def _behind(self, key):
        """The sets of distinct reports that give the stored figures."""
        stored = self._stored.get(key, (0, 0, 0))
        choices = itertools.combinations(self._reports[key], round(stored[0])) if stored[0] else ()
        return [reports for reports in choices if _same(_figures(reports), stored)]


def check_bills(world, referee):
    """The whole run's bill, and those on either side of a cut: at a period's edge or inside it, in a gap if any."""
    committed, ledger = referee.reservations, referee.ledger
    if not committed:
        return
    first, last = min(committed), max(committed)
    starts = [first + count * _LENGTH for count in range((last - first) // _LENGTH + 1)]
    missed = [start for start in starts if start not in committed]
    referee.counts["missed periods"] += len(missed)

    def checked(since, until):
        def inside(start):
            return (since is None or since <= start) and (until is None or start < until)

        bill = bills.bill(ledger, world.config, world.now(), (since, until))
        own = [reservation for start, reservation in committed.items() if inside(start)]
        due = {"periods": len(own), "missed": sum(map(inside, missed))}
        billed = {"periods": bill.periods, "missed": bill.missed_periods}
        for row, tenant in enumerate(AGENT_OF if own else ()):
            due[tenant, "total"] = sum(each.prices[row] * each.portions[row] for each in own)
            due[tenant, "cost"] = sum(each.list_prices[row] * each.portions[row] for each in own)
            due[tenant, "reserved_mbps_hours"] = sum(each.rates_mbps[row] for each in own) * PERIOD / 3600
        for tenant, line in bill.tenants.items():
            billed |= {(tenant, name): line.sums[name] for name in ("total", "cost", "reserved_mbps_hours")}
            rounding = abs(float(line.amounts.charges) - line.sums["total"])
            referee.require(rounding <= 0.00501, "a bill is the sum of its periods", line)
        referee.require(_agree(billed, due), "a bill is the sum of its periods", f"{billed} for {due}")
        return billed

    whole = checked(None, None)
    cut = world.random.choice(missed or starts) + world.random.choice((0, world.random.random())) * _LENGTH
    halves = checked(None, cut), checked(cut, None)
    added = {key: sum(half.get(key, 0) for half in halves) for key in halves[0] | halves[1]}
    referee.require(_agree(added, whole), "two bills add up to the whole", f"{added} for {whole}, cut at {cut}")


def _agree(one, other):
    return one.keys() == other.keys() and all(math.isclose(one[key], other[key], abs_tol=1e-9) for key in one)
