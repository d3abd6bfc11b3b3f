"""Whole months with a real controller, in periods of 12 hours."""

import contextlib
import json
import math
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from bandmarket_protocol.money import Month, rounded
from bandmarket_runtime.tasks import background
from tenant_agent import Linear, Logarithmic, Spending
from tests.support.ledgers import bandmarket
from tests.support.machine import until
from tests.support.pools import PATIENT, running_pool, write_config
from tests.tenant_agent.commands import agent_command

ZONE = ZoneInfo("America/New_York")
MARCH, APRIL = Month(2026, 3, ZONE), Month(2026, 4, ZONE)
BUDGET, FEE = 50, 10  # all of the demand would cost about 80 a month


class Months:
    """Plays periods, and keeps what the ledger committed for acme."""

    def __init__(self, pool, folder):
        self.pool, self.state_file, self.committed = pool, folder / "acme.db", []

    @contextlib.asynccontextmanager
    async def agent(self, *, record=True):
        spending = {"acme": Spending(unit="list_price", monthly_budget=BUDGET)}
        agent = self.pool.agent(
            "acme", {"acme": Linear(30)}, spending=spending, state_file=self.state_file if record else None
        )
        async with background(agent=agent.run()):
            await until(lambda: "acme" in self.pool.leader.gateway.online)
            if self.committed:
                await until(lambda: agent.lease("acme"))
            yield agent
        await until(lambda: "acme" not in self.pool.leader.gateway.online)

    async def play_until(self, month, day, agent=None):
        while self.pool.running.end < datetime(2026, month, day, tzinfo=ZONE):
            self.committed.append(await self.pool.play())
            assert self.committed[-1].answered[0] == bool(agent)
            if agent:
                await until(lambda: agent.lease("acme"))

    def charges(self, month):
        return [float(r.charges[0]) for r in self.committed if month.start <= r.summary.period.start < month.end]

    def spent(self, month):
        return math.fsum(self.charges(month)) + FEE


@contextlib.asynccontextmanager
async def months(folder, broker, extra=""):
    settings = f'[pool]\ncurrency = "EUR"\nprice_per_mbps_month = 0.4\ntimezone = "{ZONE.key}"\n{extra}\n'
    tenants = [{"id": "acme", "expected_mbps": 100, "monthly_fee": FEE}, "bolt"]
    path = write_config(folder, tenants=tenants, broker=broker.url, extra=settings + PATIENT + 'period = "12h"')
    async with running_pool(path) as pool:
        pool.now = datetime(2026, 3, 1, 1, tzinfo=UTC)  # the last period of February in New York
        await pool.join("bolt", {"bolt": Logarithmic(3)}, spending={"bolt": Spending(unit="list_price")})
        yield Months(pool, folder)


def bill(folder, month):
    (folder / "agent.toml").write_text('id = "acme"\nstate_file = "acme.db"\n[[tenant]]\nid = "acme"')
    result = agent_command("bill", "--json", "--month", month, "--config", folder / "agent.toml")
    [tenant] = json.loads(result.stdout)["tenants"]
    return tenant


@pytest.mark.parametrize("extra", ["", "capacity_mbps = 120"], ids=["plenty", "scarce"])
async def test_a_budget_is_paced_over_restarts_and_the_bill_is_the_ledgers(tmp_path, mosquitto, extra):
    async with months(tmp_path, mosquitto, extra) as played:
        for month, day in [(3, 9), (3, 20), (4, 1)]:
            async with played.agent() as agent:
                await played.play_until(month, day, agent)
    charges = played.charges(MARCH)
    assert 0.95 * BUDGET < played.spent(MARCH) <= BUDGET
    assert max(charges) < 1.5 * min(charges)
    assert {r.summary.total.scarcity_price > 0 for r in played.committed} == {bool(extra)}

    own = bill(tmp_path, MARCH)
    assert own["charges"] == float(rounded(math.fsum(charges), "EUR"))
    assert (own["periods"], own["missing_periods"], own["monthly_fee"]) == (62, 0, FEE)
    assert sum(round(100 * day["charges"]) for day in own["days"]) == round(100 * own["charges"])


@pytest.mark.parametrize(
    "extra", ["", pytest.param("capacity_mbps = 120", marks=pytest.mark.slow)], ids=["plenty", "scarce"]
)
async def test_a_budget_holds_while_the_agent_is_down_and_over_a_months_end(tmp_path, mosquitto, extra):
    async with months(tmp_path, mosquitto, extra) as played:
        async with played.agent() as agent:
            await played.play_until(3, 16, agent)
        await played.play_until(4, 16)
        async with played.agent() as agent:
            await played.play_until(5, 1, agent)
    for month in (MARCH, APRIL):
        assert (0.5 if extra else 0.85) * BUDGET < played.spent(month) <= BUDGET
    # Coming back, the agent is sent the last two grants.
    assert bill(tmp_path, APRIL)["missing_periods"] == 28


async def test_without_a_record_nothing_is_written_and_a_restart_does_not_spend_the_budget_again(tmp_path, mosquitto):
    async with months(tmp_path, mosquitto) as played:
        for month, day in [(3, 20), (4, 1)]:
            async with played.agent(record=False) as agent:
                await played.play_until(month, day, agent)
    assert 0.9 * BUDGET < played.spent(MARCH) <= BUDGET
    assert not [*tmp_path.glob("acme*"), *tmp_path.glob("grants*")]


async def test_a_budget_holds_in_bidding_rounds(tmp_path, mosquitto):
    async with months(tmp_path, mosquitto, '[round]\nmethod = "bidding"') as played:
        played.pool.now = datetime(2026, 3, 24, 1, tzinfo=UTC)
        async with played.agent() as agent:
            await played.play_until(4, 1, agent)
    share = (BUDGET - FEE) * len(played.charges(MARCH)) / 62  # it joined late
    assert 0 < math.fsum(played.charges(MARCH)) <= share * 1.01


async def test_the_bill_has_the_period_in_force_at_the_start_and_the_one_granted_ahead(tmp_path, mosquitto):
    async with months(tmp_path, mosquitto) as played:
        pool = played.pool
        await played.play_until(3, 1)
        played.committed.append(await pool.play())
        async with played.agent() as agent:
            await played.play_until(3, 3, agent)
            ahead = pool.running.shifted(1)
            pool.now = ahead.start - pool.leader.cycle.config.schedule.lead
            played.committed.append(await pool.leader.cycle.run(ahead))
            await until(lambda: agent._core._leases.at(ahead.start, "acme"))
    own = bill(tmp_path, MARCH)
    assert (own["periods"], own["charges"]) == (5, float(rounded(math.fsum(played.charges(MARCH)), "EUR")))
    arguments = ("--config", pool.path, "--month", MARCH, "--tenant", "acme", "--json")
    [statement] = json.loads(bandmarket("bill", *arguments).stdout)["tenants"]
    assert (statement["charges"], statement["monthly_fee"]) == (own["charges"], own["monthly_fee"])
