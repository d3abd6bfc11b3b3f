"""What can go wrong. A fault is a generator: it strikes, yields for as long as it lasts, and heals.

No fault excuses a wrong reservation. Each may only suspend some of the promises of progress (see `Referee`),
while it lasts and for the time that recovery is allowed to take.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

from msgspec import structs

from bandmarket_protocol.client import KEEPALIVE_SECONDS
from bandmarket_protocol.connection import CONNECT_SECONDS, LONGEST_RETRY_SECONDS
from bandmarket_protocol.topics import Topics
from tests.simulation.metric_store import ROUTERS, period_of
from tests.simulation.pool import AGENT_OF, AGENTS, DEADLINE, LEAD, PERIOD

STORM_SECONDS = 5 * PERIOD
STEPS = ("read", "begin", "commit", "written", "reserved", "quote", "grant", "enforce", "enforced")

_CYCLES = 2 * LEAD  # the one under way, and the one that is due
START_SECONDS = PERIOD / 3 + LEAD + _CYCLES  # waiting for a hung forecast, and then for the agents
_RECONNECT = CONNECT_SECONDS + LONGEST_RETRY_SECONDS + DEADLINE
_BACKOFF = 31


@contextlib.contextmanager
def _among(faults, value=True):
    faults.append(value)
    yield
    faults.remove(value)


def controller_killed(world, _):
    with world.referee.excusing(["reserve", *AGENTS], START_SECONDS), world.stopped("controller"):
        yield


def agent_gone(world, random):
    agent = random.choice(list(AGENTS))
    with world.referee.excusing([agent], DEADLINE), world.stopped(agent):
        yield


def every_agent_gone(world, _):
    with world.referee.excusing(AGENTS, DEADLINE), contextlib.ExitStack() as stack:
        for agent in AGENTS:
            stack.enter_context(world.stopped(agent))
        yield


def agent_slow(world, random):
    agent, delay = random.choice(list(AGENTS)), random.uniform(0.05, 2 * DEADLINE)
    with world.referee.excusing([agent], 3 * delay + DEADLINE), _among(world.links[agent].delays, delay):
        yield


def agent_sends_rubbish(world, random):
    agent = random.choice(list(AGENTS))
    with world.referee.excusing([agent], 0), _among(world.babbling[agent]):
        yield


def demand_missing(world, random):
    with _among(world.unmeasured, random.sample(list(AGENTS), random.randint(1, len(AGENTS)))):
        yield


def broker_down(world, random):
    world.hub.crash(forget=random.random() < 0.5)
    with world.referee.excusing(AGENTS, _RECONNECT), _among(world.hub.outages):
        yield


def link_black_holed(world, random):
    name = random.choice(["controller", random.choice(list(AGENTS))])
    cut_off = AGENTS if name == "controller" else [name]
    with world.referee.excusing(cut_off, KEEPALIVE_SECONDS + _RECONNECT), _among(world.links[name].holes):
        yield


def messages_lost(world, random):
    with world.referee.excusing(AGENTS, 0), _among(world.links["controller"].losses, random.uniform(0.1, 0.7)):
        yield


def database_away(world, _):
    with world.referee.excusing(["reserve"], START_SECONDS), _among(world.database_away):
        yield


def disk_full(world, _):
    with world.referee.excusing(["reserve"], START_SECONDS), _among(world.disk_full):
        yield


def acknowledgements_lost(world, _):
    with world.referee.excusing(["reserve"], START_SECONDS), _among(world.acknowledgements_lost):
        yield


def database_stalls(world, random):
    seconds = random.uniform(1, 1.5 * PERIOD)
    with world.referee.excusing(["reserve"], seconds + START_SECONDS), _among(world.database_delays, seconds):
        yield


def forecast_hangs(world, random):
    with _among(world.forecast_delays, random.choice((math.inf, random.uniform(1, 2 * PERIOD)))):
        yield


def enforcer_fails(world, _):
    with world.referee.excusing(["enforce"], _BACKOFF), _among(world.enforcer_failing):
        yield


def all_clocks_stepped(world, random):
    with world.referee.excusing(["reserve"], _CYCLES):
        world.clock_steps.append(random.uniform(-3, 3) * PERIOD)
    yield


def controller_clock_wrong(world, random):
    with world.referee.excusing(AGENTS, _CYCLES):
        with world.referee.excusing(["reserve"], _CYCLES):
            world.clock_errors.append(error := random.uniform(-4, 4) * PERIOD)
        yield
        with world.referee.excusing(["reserve"], _CYCLES):
            world.clock_errors.remove(error)


def presence_lost(world, random):
    """The broker acknowledges a presence and drops it. That matters to one who connects, so the session is cut."""
    topics, name = Topics(world.config.pool.name), random.choice(["controller", *AGENTS])
    topic = topics.controller if name == "controller" else topics.agent(name, "presence")
    with world.referee.excusing(AGENTS if name == "controller" else [name], _RECONNECT):
        for session in [session for session in world.hub.sessions if session.will.topic == topic]:
            world.hub.drop(session)
            session.ended.set()
        with _among(world.hub.losing_presence, [topic]):
            yield


def will_comes_late(world, random):
    """That of an earlier connection, while the present one is up."""
    if world.hub.sessions:
        with world.referee.excusing(AGENTS, DEADLINE):
            world.hub.publish_will(random.choice(world.hub.sessions))
    yield


def broker_retains_nothing(world, _):
    """From now on, since that is a trait of a broker. So every later recovery must do without."""
    world.hub.retained.clear()
    world.hub.retaining_nothing.append(True)
    yield


def reloaded(world, random):
    """Half of the time with a setting that makes the forecaster start over. It excuses nothing."""
    if random.random() < 0.5:
        forecast = world.config.forecast
        changed = structs.replace(forecast, demand="peak" if forecast.demand == "mean" else "mean")
        world.config = structs.replace(world.config, forecast=changed)
    world.processes["controller"].reload()
    yield


def range_refused(world, random):
    """Half of the time for good. Then only the refused periods may be missing at the end."""
    first = period_of(world.store.scrape()) - random.randint(0, 2)
    periods = range(first, first + random.randint(1, 2))
    world.store.refusals.append(periods)
    yield
    if random.random() < 0.5:
        world.store.refusals.remove(periods)


def data_late(world, random):
    tenants = random.sample(list(AGENT_OF), random.randint(1, len(AGENT_OF)))
    with _among(world.store.backlogs, (world.store.scrape(), tenants, random.choice((["spare"], list(ROUTERS))))):
        yield


def replies_doubtful(world, random):
    """Most of the traffic is missing from them, and they say that they may be partial."""
    with _among(world.store.doubts, random.choice(({"warnings": ["a shard is away"]}, {"isPartial": True}))):
        yield


def store_away(world, _):
    with _among(world.store.outages):
        yield


def store_slow(world, random):
    with _among(world.store.delays, random.choice((math.inf, random.uniform(0.5, PERIOD)))):
        yield


OF_MACHINES = (
    controller_killed, agent_gone, every_agent_gone, agent_slow, agent_sends_rubbish, demand_missing, broker_down,
    link_black_holed, messages_lost, database_away, disk_full, acknowledgements_lost, database_stalls, forecast_hangs,
    enforcer_fails, all_clocks_stepped, controller_clock_wrong,
)  # fmt: skip
OF_SERVICES = (presence_lost, will_comes_late, broker_retains_nothing, reloaded)
OF_PROMETHEUS = (range_refused, data_late, replies_doubtful, store_away, store_slow)
KINDS = OF_MACHINES + OF_SERVICES + OF_PROMETHEUS
_WEIGHTS = [{controller_killed: 4, all_clocks_stepped: 2}.get(kind, 1) for kind in OF_MACHINES]


@dataclass(frozen=True)
class Fault:
    kind: Callable
    at: float
    seconds: float
    step: str | None = None
    """If given, the fault waits from `at` until the controller's I/O has come to this step `count` times."""
    count: int = 1

    def __str__(self):
        waits = f", then at {self.step} #{self.count}," if self.step else ""
        return f"{self.kind.__name__} at {self.at:.2f} s{waits} for {self.seconds:.2f} s"


def draw(random):
    return _timed(random, random.choices(OF_MACHINES, _WEIGHTS, k=random.randint(3, 8)))


def draw_of_services(random, *, prometheus):
    kinds = random.choices(OF_SERVICES, k=random.randint(1, 2))
    return _timed(random, kinds + random.choices(OF_PROMETHEUS, k=random.randint(1, 3) if prometheus else 0))


def _timed(random, kinds):
    return [
        Fault(
            kind,
            at=random.uniform(0, STORM_SECONDS),
            seconds=random.uniform(0, random.choice((DEADLINE, PERIOD, 3 * PERIOD))),
            step=random.choice((None, random.choice(STEPS))),
            count=random.randint(1, 3),
        )
        for kind in kinds
    ]
