"""Ledgers with made-up periods to bill."""

import dataclasses
import json
from datetime import UTC, datetime, timedelta

import numpy as np

from benchmarks.statements import made_up_periods
from controller.model.period import Period
from tests.support.ledgers import bandmarket

BERLIN = '[pool]\ncurrency = "EUR"\nprice_per_mbps_month = 0.4\ntimezone = "Europe/Berlin"\n'


def periods(tenants, start, count, minutes=10, **changes):
    """From `start`, in UTC. `changes` replace fields of each reservation, its summary, total or delivery."""
    first = Period.containing(datetime.fromisoformat(start).replace(tzinfo=UTC), timedelta(minutes=minutes))

    def changed(record, **more):
        names = {field.name for field in dataclasses.fields(record)} & changes.keys()
        values = {name: np.array(changes[name]) if isinstance(changes[name], list) else changes[name] for name in names}
        return dataclasses.replace(record, **values, **more)

    def altered(reservation):
        summary = changed(reservation.summary, total=changed(reservation.summary.total))
        return changed(dataclasses.replace(reservation, summary=summary, links=(summary.total,)))

    return [
        (altered(reservation), changed(delivery)) for reservation, delivery in made_up_periods(tenants, first, count)
    ]


def alone_mbps(reservation):
    """What each tenant would have had to reserve for its portion without the pool."""
    return reservation.portions * (reservation.mean_mbps + reservation.summary.total.theta * reservation.sd_mbps)


def bill(path, *arguments):
    return bandmarket("bill", "--config", path, *arguments)


def bill_json(path, *arguments):
    result = bill(path, "--json", *arguments)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)
