"""`bandmarket import`: traces into the ledger, all or nothing, and the same however often it is done.

Every file is matched to the pool's tenants and checked before anything is stored. The import then claims the pool as a
controller would, so that the two never write at once, and gives the claim up when it is done.
"""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from bandmarket.offline.traffic import first_period
from bandmarket.traces.trace import Trace
from bandmarket_runtime.errors import UserError, listed
from controller.config import Config
from controller.ledger import fencing
from controller.ledger.database import Database
from controller.ledger.store import Ledger
from controller.model.demand import Demand
from controller.model.period import utc_now
from controller.sources.recording import import_demand
from pricing.crossing import crossings_of

_LISTED = 5
_MAX_CELLS = 200_000_000
_MOST_OVER_CAPACITY = 2  # times. A mean load beyond that shows that the assumed unit is wrong


def import_traces(config: Config, traces: Mapping[Path, Trace], tenant: str | None) -> str:
    """Returns what was done, in words."""
    renames = config.renames
    traces = {path: replace(trace, names=renames.apply(trace.names)) for path, trace in traces.items()}
    own = {path: _of_tenants(config, path, trace, tenant) for path, trace in traces.items()}
    for path, trace in own.items():
        _refuse_guesses(config, path, trace)
    with contextlib.closing(Database(config.ledger, primary=True)) as database, database.exclusive(config.pool.name):
        database.upgrade()
        if (fence := fencing.claim(database, config.pool.name, config.takeover_seconds)) is None:
            raise UserError(
                f"ledger {database}: a running controller already leads pool {config.pool.name!r}; stop it first"
            )
        demands = (
            demand for trace in own.values() for demand in _demands_of(trace, config.schedule.period.total_seconds())
        )
        ledger = Ledger(database, config.pool.name, fence)
        ledger.follow(config.renames)
        import_demand(ledger, demands, peak=config.forecast.demand == "peak")
        fencing.extend(database, config.pool.name, fence, 0)

    covered = {name for trace in own.values() for name in trace.names}
    skipped = [name for trace in traces.values() for name in trace.names if name not in covered and not tenant]
    missing = [entry.id for entry in config.tenants if entry.id not in covered]
    lines = [f"Imported the demand of {len(covered):,} of {len(config.tenants):,} tenants into {database}."]
    if skipped:
        lines.append(f"Left out, as they are not tenants of the pool: {listed(skipped, _LISTED)}.")
    if missing:
        lines.append(f"Not in these files: {listed(missing, _LISTED)}.")
    return "\n".join(lines)


def _demands_of(trace: Trace, period_seconds: float) -> Iterator[Demand]:
    means, peaks = trace.per_period(period_seconds), trace.per_period(period_seconds, peak=True)
    first = first_period(means)
    for row in means.measured_rows().tolist():
        yield Demand.measured(first.shifted(row), trace.names, means.mbps[row], peaks.mbps[row])


def _of_tenants(config: Config, path: Path, trace: Trace, tenant: str | None) -> Trace:
    if tenant is not None:
        if len(trace.names) > 1:
            raise UserError(f"{path}: has {len(trace.names)} series, but --tenant needs one; pick it with --column")
        trace = replace(trace, names=(tenant,))
    tenants = {entry.id for entry in config.tenants}
    columns = [column for column, name in enumerate(trace.names) if name in tenants]
    if not columns:
        raise UserError(
            f"{path}: none of its series ({listed(trace.names, _LISTED)}) is a tenant of the pool"
            f" ({listed(sorted(tenants), _LISTED)}); for a single series, name its tenant with --tenant"
        )
    span, period = trace.step * len(trace.mbps), config.schedule.period
    if len(columns) * span / period.total_seconds() > _MAX_CELLS:
        raise UserError(
            f"{path}: in periods of {period}, that is more than {_MAX_CELLS:,} values; import less at a time"
        )
    if trace.start + span - trace.step > (utc_now() + period).timestamp():
        raise UserError(f"{path}: ends in the future; check its time zone (--timezone) and date order (--date-order)")
    return trace.only(columns)


def _refuse_guesses(config: Config, path: Path, trace: Trace) -> None:
    """What is stored feeds bills, so a guess that a replay only points out is refused here."""
    if trace.doubts:
        raise UserError(f"{path}: is not imported, as {trace.doubts[0]}")
    if not trace.unit_assumed:
        return
    for place, mean, capacity in _mean_loads(config, trace):
        if capacity and mean > _MOST_OVER_CAPACITY * capacity:
            raise UserError(
                f"{path}: is not imported, as in the assumed unit it averages {mean:,.0f} Mbit/s"
                f" on {place} of {capacity:,g} Mbit/s; give --unit"
            )


def _mean_loads(config: Config, trace: Trace) -> list[tuple[str, float, float | None]]:
    """For each link: what to call it, the trace's mean traffic on it, and its capacity."""
    means = np.nansum(trace.mbps, axis=0) / max(len(trace.measured_rows()), 1)
    routes = {tenant.id: route for tenant, route in zip(config.tenants, config.routes, strict=True)}
    crossings = crossings_of([link.id for link in config.links], [routes[name] for name in trace.names])
    places = [f"the link {link.id!r}" for link in config.named_links] or ["a pool"]
    return [
        (place, float(crossing.carried(means).sum()), link.capacity_mbps)
        for place, link, crossing in zip(places, config.links, crossings, strict=True)
    ]
