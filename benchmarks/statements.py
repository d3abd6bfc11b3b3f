"""A month of statements for 1,000 tenants, on a made-up ledger with scarcity and short periods every evening."""

import contextlib
import os
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from bandmarket_protocol.money import per_period
from bandmarket_shaper.samples import Known
from benchmarks.rig import report
from controller.config import load
from controller.ledger.database import Database
from controller.ledger.store import Ledger
from controller.model.demand import Delivery
from controller.model.period import Period
from controller.model.reservation import LinkReservation, Reservation, Summary

_TENANTS, _PERIODS = 1000, 4464
_FIRST = Period.containing(datetime(2026, 3, 1, tzinfo=UTC), timedelta(minutes=10))


def made_up_periods(tenants: Sequence[str], first: Period, count: int) -> Iterator[tuple[Reservation, Delivery]]:
    """At EUR 0.40 per Mbit/s and month, with a fee of 25."""
    random, size, unit_cost = np.random.default_rng(0), len(tenants), per_period(0.4, first.length)
    typical = random.uniform(20, 400, size)
    for period in map(first.shifted, range(count)):
        hour = period.start.hour + period.start.minute / 60
        mean = typical * (1 + 0.5 * np.cos((hour - 20) * np.pi / 12))
        scarce = 19.5 <= hour < 20.5
        scarcity = unit_cost * random.uniform(0.5, 2) if scarce else 0.0
        portions, rates = np.full(size, 0.7 if scarce else 0.9), (0.7 if scarce else 0.9) * 1.1 * mean
        link = LinkReservation(
            id="default", named=False, reserved_mbps=float(rates.sum()), forecast_mbps=float(portions @ mean),
            unit_cost=unit_cost, theta=2.3, scarcity_price=scarcity, capacity_mbps=None,
        )  # fmt: skip
        summary = Summary(
            pool="default", period=period, status="converged", reason="made up", method="ladder",
            total=link, unpooled_mbps=float(portions @ mean) * 1.46, currency="EUR", epsilon=0.01,
            gap=0, gaps=(0,), step=1, exchanges=1, round_seconds=0.1,
            committed_at=period.start, fence=1,
        )  # fmt: skip
        reservation = Reservation(
            summary=summary, links=(link,), tenants=tuple(tenants), portions=portions,
            prices=(unit_cost + scarcity) * 1.1 * mean,
            list_prices=unit_cost * 1.1 * mean, monthly_fees=np.full(size, 25.0), mean_mbps=mean, sd_mbps=0.2 * mean,
            silent_periods=np.zeros(size), basis=np.zeros(size), rates_mbps=rates,
        )  # fmt: skip
        demand = mean * random.lognormal(0, 0.1, size)
        delivered = np.minimum(demand, rates) if scarce else demand
        throttled = delivered < demand
        known = np.where(throttled, Known.PROBED, Known.MEASURED)
        yield (
            reservation,
            Delivery(demand=demand, known=known, promised=portions * demand, delivered=delivered, throttled=throttled),
        )


def store(config_file: Path, periods: Iterable[tuple[Reservation, Delivery]]) -> None:
    config = load(config_file)
    with contextlib.closing(Database(config.ledger)) as database:
        database.upgrade()
        ledger = Ledger(database, config.pool.name)
        for reservation, delivery in periods:
            ledger.commit(reservation)
            with ledger.transaction() as transaction:
                transaction.set_score(reservation.summary.period, float(np.nansum(delivery.promised)), delivery)


def statements() -> None:
    tenants = [f"tenant-{number:04}" for number in range(_TENANTS)]
    with tempfile.TemporaryDirectory() as name:
        config, pages = Path(name, "bandmarket.toml"), Path(name, "statements")
        config.write_text("".join(f'[[tenant]]\nid = "{tenant}"\n' for tenant in tenants))
        store(config, made_up_periods(tenants, _FIRST, _PERIODS))
        command = [
            "-m",
            "bandmarket",
            "bill",
            "--config",
            str(config),
            "--month",
            "2026-03",
            "--statements",
            str(pages),
        ]
        quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
        began = time.perf_counter()
        child = os.posix_spawn(sys.executable, [sys.executable, *command], os.environ, file_actions=quiet)
        _, status, usage = os.wait4(child, 0)
        seconds = time.perf_counter() - began
        assert status == 0
        assert len(list(pages.glob("*.html"))) == _TENANTS
        written = {kind: sum(file.stat().st_size for file in pages.glob(f"*.{kind}")) / 1e6 for kind in ("html", "csv")}
    processor, megabytes = usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6
    report("a month of statements for 1,000 tenants", f"{seconds:.0f} s, {processor:.0f} s of CPU", seconds < 60)
    report("  its peak memory", f"{megabytes:.0f} MB", megabytes < 500)
    report("  written", f"{written['html']:.0f} MB of pages, {written['csv']:.0f} MB of CSV")
