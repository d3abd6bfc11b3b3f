import csv
import math
import tracemalloc
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bandmarket_protocol.money import Month, apportioned, per_period, rounded, time_zone
from bandmarket_shaper.samples import Known
from benchmarks.statements import store
from controller.billing import bills
from controller.billing.bills import AccurateSums, MonthSoFar, period_credits
from controller.config import load
from controller.ledger.store import existing_ledger
from tests.support.billing import BERLIN, bill, bill_json, periods
from tests.support.pools import write_config

TWO = ("acme", "bolt")
MARCH = Month(2026, 3, time_zone("Europe/Berlin"))


@pytest.fixture
def path(tmp_path):
    return write_config(tmp_path, tenants=[{"id": "acme", "monthly_fee": 7.5}, "bolt"], extra=BERLIN)


def test_running_sums_are_those_of_fsum_where_plain_ones_are_a_cent_out():
    half_cents = per_period(np.arange(1, 400, 2) / 200, timedelta(minutes=10))
    charges = np.hstack([np.tile(half_cents, (4320, 1)), np.random.default_rng(0).lognormal(-5, 3, (4320, 50))])
    sums, rows = AccurateSums(1), np.arange(charges.shape[1])
    sums.grow(len(rows))
    for period in charges:
        sums.add(rows, period[:, None])
    exact = [math.fsum(column) for column in charges.T]
    assert sums.totals()[:, 0].tolist() == exact
    assert [rounded(plain, "EUR") for plain in charges.cumsum(axis=0)[-1]] != [rounded(each, "EUR") for each in exact]


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=31), st.sampled_from(["EUR", "JPY", "KWD"]))
def test_rounded_parts_add_up_and_each_is_within_a_cent(parts, currency):
    total = rounded(math.fsum(parts), currency)
    shown = apportioned(parts, total, currency)
    cent = {"EUR": "0.01", "JPY": "1", "KWD": "0.001"}[currency]
    assert sum(shown) == total
    assert all(abs(each - Decimal(part)) <= Decimal(cent) for each, part in zip(shown, parts, strict=True))


@pytest.mark.parametrize(
    ("price", "known", "promised", "delivered", "share"),
    [
        (8, Known.PROBED, 125, 100, 0.2),
        (8, Known.PROBED, 1000, 150, 0.25),
        (8, Known.PROBED, 100, 99.5, 0),
        (-8, Known.PROBED, 125, 100, 0),
        (8, Known.LOWER_BOUND, 1e6, 100, 0),
        (8, Known.COUNTED, 1e6, 100, 0),
        (8, Known.COUNTED, 1e6, 60, 0.4),
        (8, Known.UNMEASURED, np.nan, np.nan, 0),
    ],
)
def test_a_credit_is_the_undelivered_share_but_flooding_earns_none(price, known, promised, delivered, share):
    record = {"known": [known], "promised": [float(promised)], "delivered": [float(delivered)], "throttled": [True]}
    (period,) = periods(["a"], "2026-03-01", 1, portions=[0.5], prices=[price], rates_mbps=[100.0], **record)
    assert period_credits(*period) == pytest.approx([4 * share])


def test_a_month_follows_the_zone_and_adds_up_in_every_form(path):
    played = periods(TWO, "2026-02-28T22:00", 30, 60) + periods(TWO, "2026-03-31T19:00", 24)
    store(path, played)
    march = [reservation for reservation, _ in played[1:-6]]  # from 23:00 UTC in winter to 22:00 UTC in summer
    found = bill_json(path, "--month", "2026-03")
    assert (found["from"], found["to"]) == ("2026-02-28T23:00:00Z", "2026-03-31T22:00:00Z")
    assert (found["currency"], found["month_over"]) == ("EUR", datetime.now(UTC) > MARCH.end)

    rows = list(csv.DictReader(bill(path, "--month", "2026-03", "--format", "csv").stdout.splitlines()))
    table = bill(path, "--month", "2026-03").stdout.splitlines()
    names = ("charges", "monthly_fee", "credit", "amount_due")
    for index, row in enumerate(rows):
        charges, fee, credit, due = (Decimal(row[name]) for name in names)
        assert charges == rounded(math.fsum(reservation.charges[index] for reservation in march), "EUR")
        assert (fee, due) == (25, charges + fee - credit)
        assert table[2 + index].split()[2:6] == [row[name] for name in names]
        assert [found["tenants"][index][name] for name in names] == [float(row[name]) for name in names]
    totals = [sum(Decimal(row[name]) for row in rows) for name in names]
    assert [found[name] for name in names] == list(map(float, totals))
    assert table[4].split()[3:7] == list(map(str, totals))

    alone = bill_json(path, "--month", "2026-03", "--tenant", "bolt")
    assert (alone["tenants"], alone["amount_due"]) == (found["tenants"][1:], found["tenants"][1]["amount_due"])
    assert bill_json(path)["amount_due"] is None


def test_the_fee_is_the_last_one_stored_or_for_an_older_ledger_the_configured_one(path):
    store(path, periods(TWO, "2026-01-05", 2, currency=None, monthly_fees=[0.0, 0.0]))
    store(path, periods(TWO, "2026-02-05", 2) + periods(["acme"], "2026-02-06", 1, monthly_fees=[30.0]))
    store(path, periods(TWO, "2026-03-05", 2, monthly_fees=[0.0, 0.0]))
    for month, fees in {"2026-01": [7.5, 0], "2026-02": [30, 25], "2026-03": [0, 0], "2026-04": []}.items():
        found = bill_json(path, "--month", month)
        assert ([tenant["monthly_fee"] for tenant in found["tenants"]], found["currency"]) == (fees, "EUR")


def test_mistakes_are_named(path):
    store(path, periods(TWO, "2026-03-05", 2) + periods(TWO, "2026-03-06", 2, currency="USD"))
    for arguments, message in {
        ("--month", "2026-03"): "from EUR to USD at 2026-03-06T00:00:00Z",
        ("--month", "March"): "not a month like 2026-03",
        ("--month", "2026-03", "--to", "2026-03-05"): "not both",
        ("--statements", path.parent): "needs --month",
        ("--month", "2026-03", "--statements", path): "is a file",
        ("--tenant", "Acme"): "did you mean 'acme'",
    }.items():
        result = bill(path, *arguments)
        assert result.exit_code
        assert message in result.stderr
    assert bill_json(path, "--from", "2026-03-06T00:00:00Z")["currency"] == "USD"


def test_the_missed_periods_of_two_halves_add_up_wherever_the_cut_is(path):
    store(path, periods(TWO, "2026-03-05T00:10", 2) + periods(TWO, "2026-03-05T01:00", 1))
    assert bill_json(path)["missed_periods"] == 3
    for cut, before in {"00:00": 0, "00:30": 0, "00:35": 1, "00:40": 1, "01:00": 3, "02:00": 3}.items():
        halves = [bill_json(path, option, f"2026-03-05T{cut}")["missed_periods"] for option in ("--to", "--from")]
        assert halves == [before, 3 - before]


def test_memory_does_not_grow_with_the_number_of_rosters(path):
    names, start = [f"t{number}" for number in range(300)], datetime(2026, 3, 2, tzinfo=UTC)
    times = [start + timedelta(minutes=10 * number) for number in range(200)]
    store(path, [periods(names[:n] + names[n + 1 :], time.isoformat(), 1)[0] for n, time in enumerate(times)])
    config, peaks = load(path), []
    with existing_ledger(config.ledger, config) as ledger:
        for until in (times[70], times[-1]):
            tracemalloc.start()
            bills.bill(ledger, config, until, (None, until))
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_the_month_so_far_agrees_with_the_bill_and_reads_settled_periods_once(path):
    played = periods(TWO, "2026-03-31T18:00", 27)
    store(path, played[:1])
    config = load(path)
    with existing_ledger(config.ledger, config) as ledger, existing_ledger(config.ledger, config) as watched:
        read, deliveries = [], watched.deliveries
        watched.deliveries = lambda *span: (read.append(each) or each for each in deliveries(*span))
        so_far = MonthSoFar(watched)
        for number, period in enumerate(played):
            store(path, [period])
            if late := number == 20:  # a measurement for a period that was settled long ago
                store(path, periods(TWO, "2026-03-31T18:00", 1, delivered=[0.0, 0.0], throttled=[True, True]))
            now = period[0].summary.period.start
            read.clear()
            found = so_far.bill(config, now)
            assert (len(read) > 5) == late
            assert found.heading() == bills.bill(ledger, config, now, Month.containing(now, MARCH.zone)).heading()
    assert (str(found.month), found.periods) == ("2026-04", 3)
