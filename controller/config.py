"""The controller's configuration file. docs/configuration.md describes every key."""

from datetime import timedelta
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, field, structs

from bandmarket_protocol.broker import Broker
from bandmarket_protocol.topics import check_name, check_tenant_ids
from bandmarket_runtime import config
from bandmarket_runtime.addresses import Address
from bandmarket_runtime.config import Section
from bandmarket_runtime.credentials import read_secret
from bandmarket_runtime.durations import Duration
from controller.enforcement.hooks import CommandHook, Webhook
from controller.enforcement.htb.settings import Htb, check_shapeable, parse_prefix
from controller.ledger.settings import LedgerSettings
from controller.remote import Remote
from forecasting.forecaster import ThetaRule
from forecasting.models import ModelName
from pricing.market import MAX_SCARCITY
from pricing.methods.method import MethodName

MAX_MBPS = 1e9
MBPS_PER_UNIT = {"bytes/s": 8e-6, "bit/s": 1e-6, "kbit/s": 1e-3, "Mbit/s": 1.0, "Gbit/s": 1e3}

Portion = Annotated[float, Meta(ge=0, le=1)]
Mbps = Annotated[float, Meta(ge=0, le=MAX_MBPS)]


class Pool(Section, frozen=True):
    name: str = "default"
    unit_cost: Annotated[float, Meta(ge=1e-12, le=1e12)] = 0.5
    epsilon: Annotated[float, Meta(ge=1e-6, lt=0.5)] = 0.01
    capacity_mbps: Annotated[float, Meta(ge=1e-6, le=1e12)] | None = None
    link_mbps: Annotated[float, Meta(ge=0.01, le=MAX_MBPS)] | None = None
    max_scarcity: Annotated[float, Meta(ge=0, le=1e9)] = MAX_SCARCITY

    def __post_init__(self) -> None:
        check_name("name", self.name)
        if self.link_mbps and (self.capacity_mbps or 0) > self.link_mbps:
            raise ValueError("capacity_mbps cannot exceed link_mbps")

    @property
    def limit_mbps(self) -> float | None:
        """The most that may be reserved."""
        return self.capacity_mbps or self.link_mbps


class Schedule(Section, frozen=True):
    period: Duration = Duration(minutes=10)
    lead: Duration = Duration(seconds=30)
    deadline: Duration = Duration(seconds=3)

    def __post_init__(self) -> None:
        if not timedelta(0) < self.deadline < self.lead < self.period:
            raise ValueError(
                f"0 < deadline < lead < period must hold, but deadline = {self.deadline},"
                f" lead = {self.lead} and period = {self.period}"
            )


class RoundSettings(Section, frozen=True):
    method: MethodName = "ladder"
    inertia: Annotated[float, Meta(gt=0, le=1)] = 0.5
    hold_periods: Annotated[int, Meta(ge=0, le=10_000)] = 3


class ForecastSettings(Section, frozen=True):
    model: ModelName = "adaptive"
    theta: ThetaRule = "calibrated"
    demand: Literal["mean", "peak"] = "mean"
    history: Duration = Duration(days=28)
    refit: Duration = Duration(days=7)
    fit_limit: Duration = Duration(minutes=5)


class PrometheusSettings(Remote, frozen=True, kw_only=True):
    query: Annotated[str, Meta(min_length=1)]
    unit: Literal["bytes/s", "bit/s", "kbit/s", "Mbit/s", "Gbit/s"]
    tenant_label: str = "tenant"
    step: Duration | None = None

    def step_within(self, period: timedelta) -> timedelta:
        tenth = period / 10
        return self.step or (period if tenth % timedelta(milliseconds=1) else tenth)


class Enforce(Section, frozen=True):
    htb: Htb | None = None
    webhook: Webhook | None = None
    command: CommandHook | None = None


class ControllerBroker(Broker, frozen=True, kw_only=True):
    listen: str = "127.0.0.1:1883"
    """Where the embedded broker listens when there is no `url`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not Address.parse(self.listen).is_loopback:
            raise ValueError(
                "the embedded broker has no authentication, so it listens on loopback only;"
                " to serve other machines, run Mosquitto and set `url`"
            )


class Http(Section, frozen=True):
    listen: str = "127.0.0.1:9810"
    max_tenant_series: Annotated[int, Meta(ge=0)] = 1000
    token_file: Path | None = None
    token_env: str | None = None

    def token(self) -> str | None:
        return read_secret("http.token", self.token_file, self.token_env)

    def __post_init__(self) -> None:
        Address.parse(self.listen)


class Tenant(Section, frozen=True, kw_only=True):
    id: str
    agent: str | None = None
    expected_mbps: Mbps = 200.0
    max_mbps: Mbps | None = None
    prefixes: tuple[str, ...] = ()
    default_portion: Portion | None = None
    min_portion: Portion = 0.0
    max_portion: Portion = 1.0

    @property
    def agent_id(self) -> str:
        return self.agent or self.id

    @property
    def held_portion(self) -> float:
        return self.max_portion if self.default_portion is None else self.default_portion

    def __post_init__(self) -> None:
        if not self.min_portion <= self.held_portion <= self.max_portion:
            raise ValueError("min_portion ≤ default_portion ≤ max_portion must hold")
        check_name("agent" if self.agent else "without an `agent` key, the id", self.agent_id)
        for prefix in self.prefixes:
            parse_prefix(prefix)


class Config(Section, frozen=True, kw_only=True):
    pool: Pool = Pool()
    schedule: Schedule = Schedule()
    round: RoundSettings = RoundSettings()
    forecast: ForecastSettings = ForecastSettings()
    broker: ControllerBroker = ControllerBroker()
    prometheus: PrometheusSettings | None = None
    enforce: Enforce = Enforce()
    ledger: LedgerSettings = LedgerSettings()
    http: Http = Http()
    tenants: tuple[Tenant, ...] = field(name="tenant", default=())

    def __post_init__(self) -> None:
        check_tenant_ids(tenant.id for tenant in self.tenants)
        period = self.schedule.period
        if self.prometheus and (period % (step := self.prometheus.step_within(period)) or period // step > 1000):
            raise ValueError(f"prometheus.step must divide the period of {period} into at most 1,000 samples")
        if self.ledger.keep_demand < self.forecast.history:
            raise ValueError(f"ledger.keep_demand must cover forecast.history, which is {self.forecast.history}")
        if self.ledger.keep_reservations is not None and self.ledger.keep_reservations < 3 * period:
            raise ValueError("ledger.keep_reservations must cover at least three periods")
        if self.enforce.htb:
            check_shapeable(self.pool.link_mbps, {tenant.id: tenant.prefixes for tenant in self.tenants})

    @property
    def takeover_seconds(self) -> float:
        return self.ledger.takeover_seconds(self.schedule.period)

    def check_secrets(self) -> None:
        """Read every secret once, so that a missing one stops the start rather than the first use."""
        self.broker.endpoint()
        self.ledger.password()
        self.http.token()
        if self.prometheus:
            self.prometheus.credentials("prometheus")
        if self.enforce.webhook:
            self.enforce.webhook.credentials("enforce.webhook")
            self.enforce.webhook.key()


def load(path: Path) -> Config:
    loaded = config.load(path, Config)
    return structs.replace(loaded, ledger=loaded.ledger.beside(path))
