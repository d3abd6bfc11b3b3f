"""The alerts under promtool, and the dashboards' queries on a real Prometheus that scrapes a live pool."""

import contextlib
import itertools
import json
import math
import random
import re
import subprocess
import time
import urllib.parse
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import yaml
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from controller.model.reservation import LinkReservation
from controller.monitoring import gauges
from controller.monitoring.gauges import LinkMetrics
from pricing.crossing import EVERYONE
from tests.support.ledgers import full_link
from tests.support.machine import ROOT, free_port, get, program, wait_for
from tests.support.manual import page
from tests.support.pools import FAST, run_agent, run_controller, running_pool, write_config
from tests.support.servers import Mosquitto, Prometheus
from tests.support.web import web_server

RULE_FILE = ROOT / "deploy/monitoring/rules.yaml"
RULES = [rule for group in yaml.safe_load(RULE_FILE.read_text())["groups"] for rule in group["rules"]]
ALERTS = {rule["alert"].removeprefix("Bandmarket"): rule for rule in RULES if "alert" in rule}
DASHBOARDS = {
    name: json.loads((ROOT / f"deploy/monitoring/dashboards/{name}.json").read_text())
    for name in ("operator", "tenant")
}
SERIES_NAME = r"(?<![:\w])bandmarket_\w+"
HOUR, DAY = 60, 24 * 60  # in minutes, like every time in a story


def controller(*, pool="east", instance="a", period=600, start=0, end=math.inf, leader=1, **changes):
    """A healthy controller's series, each a function of the minute. A change is a number, a function, or None.

    `name__value` stands for the series with that value of its own label.
    """

    def periods(minute):
        return minute * 60 // period - start * 60 // period

    healthy = {"leader": leader, "period_seconds": period, "failing__ledger": 0, "failing__webhook": 0}
    counters = ("rounds_total__converged", "rounds_total__deadline", "periods_scored_total", "violations_total")
    healthy |= dict.fromkeys((*counters, "short_periods_total", "rounds_heard_too_few_total"), 0)
    if leader:
        healthy |= {
            "rounds_total__converged": periods,
            "periods_scored_total": periods,
            "last_commit_timestamp_seconds": lambda minute: minute * 60 // period * period,
            "epsilon_ratio": 0.01,
            "agents": 20,
            "agents_online": 20,
            "agents_answering": 20,
            "heard_ratio": 1,
            "tenants": 20,
            "tenants_by_basis__stale": 0,
            "tenants_by_basis__let_go": 0,
            "tenants_by_basis__no_history": 0,
            "tenants_unmeasured": 0,
            "tenants_unknown_to_agent": 0,
            "price_at_cap": 0,
            "no_match": 0,
            "scarcity_price": 0,
            "reserved_bytes_per_second": 750,
            "unpooled_bytes_per_second": 1000,
            "capacity_bytes_per_second": 900,
        }

    def named(key):
        name, _, value = key.partition("__")
        label = {"failing": "part", "rounds_total": "status", "tenants_by_basis": "basis"}.get(name, "link")
        return f'bandmarket_{name}{{pool="{pool}",instance="{instance}"' + (f',{label}="{value}"}}' if value else "}")

    def alive(value):
        return lambda minute: (value(minute) if callable(value) else value) if start <= minute < end else None

    return {named(key): alive(value) for key, value in (healthy | changes).items() if value is not None}


def events(*minutes):
    return lambda now: sum(minute <= now for minute in minutes)


def between(start, end, value=1, otherwise=0):
    return lambda minute: value if start <= minute < end else otherwise


def by_chance(share, days):
    dice = random.Random(0)
    return events(*(minute for minute in range(10, days * DAY, 10) if dice.random() < share))


def rounds(*unconverged):
    late = events(*unconverged)
    return {"rounds_total__deadline": late, "rounds_total__converged": lambda minute: minute // 10 - late(minute)}


def heard_too_few(*minutes):
    return rounds(*minutes) | {"rounds_heard_too_few_total": events(*minutes)}


def link(name, **changes):
    """A calm link's series, as changes to a `controller`."""
    calm = {
        "scarcity_price": 0,
        "reserved_bytes_per_second": 400,
        "capacity_bytes_per_second": 500,
        "periods_scored_total": lambda minute: minute // 10,
        "violations_total": 0,
    }
    return {f"link_{series}__{name}": value for series, value in (calm | changes).items()}


def takeover(at, **changes):
    """The leader dies, and a new instance leads a minute later."""
    return controller(end=at, **changes) | controller(instance="b", start=at + 1, **changes)


@dataclass
class Story:
    """The alerts in `fires` fire at its end, for one pool. Those in `quiet` never fire, though it tempts them."""

    series: dict
    minutes: int
    fires: str = ""
    quiet: str = ""
    pool: str = "east"
    step: int = 1


STORIES = {
    "a takeover, a standby and a pool of short periods": Story(
        takeover(25) | controller(instance="c", leader=0) | controller(pool="west", period=2),
        HOUR,
        quiet=" ".join(ALERTS),
    ),
    "commits stop": Story(controller(last_commit_timestamp_seconds=0), 18, "NoCommit", "NoLeader"),
    "a commit is merely late": Story(controller(last_commit_timestamp_seconds=0), 15, quiet="NoCommit"),
    "commits of short periods stop": Story(controller(period=2, last_commit_timestamp_seconds=0), 3, "NoCommit"),
    "a scrape is many short periods old": Story(
        controller(period=2, last_commit_timestamp_seconds=lambda minute: minute * 60 - 30), 10, quiet="NoCommit"
    ),
    "the controller has never committed": Story(controller(last_commit_timestamp_seconds=None), 18, "NoCommit"),
    "a new pool awaits its first commit": Story(
        controller(pool="west") | controller(start=30, last_commit_timestamp_seconds=None), 42, quiet="NoCommit"
    ),
    "restarts do not hide that nothing is committed": Story(
        takeover(10, last_commit_timestamp_seconds=None), 18, "NoCommit"
    ),
    "one pool's controller is gone": Story(
        controller(end=5) | controller(pool="west"), 3 * HOUR, "NoCommit NoLeader", step=5
    ),
    "no controller was ever seen": Story({}, 3, "NoCommit", pool=""),
    "only a standby is left": Story(controller(end=5) | controller(instance="b", leader=0), 8, "NoLeader", "NoCommit"),
    "half of the rounds hit the deadline": Story(controller(**rounds(20, 40, 50)), 58, "RoundsNotConverging"),
    "an overloaded pool has one alert": Story(
        controller(**heard_too_few(10, 20, 30, 40), heard_ratio=0.6, agents_answering=10),
        45,
        "TooFewHeard",
        "RoundsNotConverging AgentsMissing",
    ),
    "an overload ends": Story(controller(**heard_too_few(10, 20, 30, 40)), 110, quiet="RoundsNotConverging"),
    "silent agents spoil two rounds, and then count as offline": Story(
        controller(**heard_too_few(10, 20), agents_online=between(20, HOUR, 15, 20)), 40, "AgentsMissing", "TooFewHeard"
    ),
    "two rounds hit the deadline": Story(controller(**rounds(10, 20)), HOUR, quiet="RoundsNotConverging"),
    "a few of many short rounds hit the deadline": Story(
        controller(period=2, rounds_total__deadline=lambda minute: minute), HOUR, quiet="RoundsNotConverging"
    ),
    "five violations in six hours, across a restart": Story(
        controller(end=200, violations_total=events(60, 120, 180))
        | controller(instance="b", start=205, violations_total=events(300, 340)),
        6 * HOUR,
        "ViolationsBurningFast",
        step=5,
    ),
    "four violations in six hours": Story(
        controller(violations_total=events(60, 120, 300, 340)), 6 * HOUR, quiet="ViolationsBurningFast", step=5
    ),
    "a burst of violations is over": Story(
        controller(violations_total=events(10, 20, 30, 40, 50)), 2 * HOUR, quiet="ViolationsBurningSlowly", step=5
    ),
    "short periods are violated at three times ε": Story(
        controller(period=2, violations_total=lambda minute: minute * 0.9 // 1),
        HOUR,
        "ViolationsBurningFast",
    ),
    "short periods are violated at ε": Story(
        controller(period=2, violations_total=lambda minute: minute * 0.3 // 1),
        2 * HOUR,
        quiet="ViolationsBurningFast ViolationsBurningSlowly",
    ),
    "a violation every four hours for days": Story(
        controller(violations_total=lambda minute: minute // (4 * HOUR)),
        3 * DAY,
        "ViolationsBurningSlowly",
        "ViolationsBurningFast",
        step=30,
    ),
    "two weeks of violations by chance": Story(
        controller(violations_total=by_chance(0.01, days=14)),
        14 * DAY,
        quiet="ViolationsBurningFast ViolationsBurningSlowly",
        step=30,
    ),
    "tenants are short in three periods, across a takeover": Story(
        controller(end=35, short_periods_total=events(20, 30))
        | controller(instance="b", start=36, short_periods_total=events(50)),
        55,
        "TenantsShort",
    ),
    "tenants are short in two periods": Story(
        controller(short_periods_total=events(20, 30)), HOUR, quiet="TenantsShort"
    ),
    "tenants are short in a few of many short periods": Story(
        controller(period=2, short_periods_total=lambda minute: minute), HOUR, quiet="TenantsShort"
    ),
    "agents are offline": Story(controller(agents_online=15), 16, "AgentsMissing"),
    "agents are online but silent": Story(controller(agents_answering=15), 16, "AgentsMissing"),
    "one agent of twenty is offline": Story(controller(agents_online=19), 20, quiet="AgentsMissing"),
    "agents miss one round": Story(controller(agents_answering=between(10, 20, 0, 20)), 30, quiet="AgentsMissing"),
    "a tenant is stale": Story(controller(tenants_by_basis__stale=1), 31, "DemandStale", quiet="TenantsLetGo"),
    "the source of demand fails": Story(controller(failing__demand=1), 31, "DemandStale"),
    "a tenant is let go": Story(controller(tenants_by_basis__let_go=1), 6, "TenantsLetGo"),
    "a tenant that was let go returns": Story(controller(tenants_by_basis__let_go=between(0, 10)), 20),
    "a tenant was never measured": Story(controller(tenants_unmeasured=1), 16, "TenantsUnmeasured"),
    "a tenant is measured late": Story(controller(tenants_unmeasured=between(0, 10)), 30, quiet="TenantsUnmeasured"),
    "an agent does not know a tenant": Story(controller(tenants_unknown_to_agent=1), 16, "TenantsUnknownToAgent"),
    "an agent learns of a tenant a period late": Story(
        controller(tenants_unknown_to_agent=between(0, 10)), 30, quiet="TenantsUnknownToAgent"
    ),
    "the price is at its cap": Story(controller(price_at_cap=1), 6, "PriceAtCap"),
    "the price touches its cap": Story(controller(price_at_cap=between(2, 4)), 12, quiet="PriceAtCap"),
    "no customer has an agent, and each is billed as stated": Story(
        controller(agents=0, agents_online=0, agents_answering=0, tenants_by_basis__no_history=20),
        HOUR,
        quiet=" ".join(ALERTS),
    ),
    "one tenant is new": Story(controller(tenants_by_basis__no_history=1), 40, quiet="DemandStale"),
    "the webhook fails": Story(controller(failing__webhook=1), 3, "EnforcementFailing"),
    "the webhook fails briefly": Story(controller(failing__webhook=between(2, 4)), 9, quiet="EnforcementFailing"),
    "no packet matches": Story(controller(no_match=1), 16, "NoPacketMatches"),
    "the first packet matches a period late": Story(controller(no_match=between(0, 10)), 30, quiet="NoPacketMatches"),
    "scarcity has a price": Story(controller(scarcity_price=0.2), 31, "CapacityBinding"),
    "the pool is overbooked": Story(controller(reserved_bytes_per_second=900), 31, "CapacityBinding"),
    "the pool is full for one period": Story(controller(scarcity_price=between(10, 20)), 45, quiet="CapacityBinding"),
    "a link is scarce on and off, through a takeover": Story(
        takeover(
            100,
            scarcity_price=0.1,
            **link("north", scarcity_price=lambda minute: int(minute % 40 >= 10)),
            **link("south"),
        ),
        5 * HOUR,
        "LinkScarce",
        "CapacityBinding",
        step=5,
    ),
    "a link is overbooked": Story(
        controller(**link("north", reserved_bytes_per_second=500)), 190, "LinkScarce", step=5
    ),
    "two links are scarce for two hours each": Story(
        controller(**link("north", scarcity_price=between(0, 120)), **link("south", scarcity_price=between(120, 240))),
        250,
        quiet="LinkScarce",
        step=5,
    ),
    "a scarce link is removed": Story(
        controller(**link("north", scarcity_price=between(0, 190, otherwise=None))), 215, step=5
    ),
    "one link is violated twice an hour": Story(
        controller(**link("north", violations_total=lambda minute: minute // 30), **link("south")),
        4 * HOUR,
        "LinkViolations",
        "ViolationsBurningFast",
        step=5,
    ),
    "two links have three violations each": Story(
        controller(
            **link("north", violations_total=events(20, 60, 90)), **link("south", violations_total=events(30, 70, 80))
        ),
        2 * HOUR,
        quiet="LinkViolations",
        step=5,
    ),
    "a standby cannot reach the ledger": Story(
        controller() | controller(instance="b", leader=0, failing__ledger=1), 6, "PartFailing", "EnforcementFailing"
    ),
    "the ledger fails briefly": Story(controller(failing__ledger=between(2, 5)), 12, quiet="PartFailing"),
}


def promtool_test(folder, story, expectations, rule_files=()):
    """`expectations` maps an expression to its samples at the story's end, by their labels."""

    def samples(series):
        values = [series(minute) for minute in range(0, story.minutes + 1, story.step)]
        return " ".join(
            str(value) if value is not None else "_" if before is None else "stale"
            for before, value in itertools.pairwise([None, *values])
        )

    test = {
        "interval": f"{story.step}m",
        "input_series": [{"series": name, "values": samples(series)} for name, series in story.series.items()],
        "promql_expr_test": [
            {
                "expr": expression,
                "eval_time": f"{story.minutes}m",
                "exp_samples": [{"labels": labels, "value": value} for labels, value in expected.items()],
            }
            for expression, expected in expectations.items()
        ],
    }
    file = {"rule_files": list(map(str, rule_files)), "evaluation_interval": f"{story.step}m", "tests": [test]}
    (folder / "test.yaml").write_text(json.dumps(file))
    result = subprocess.run(
        [program("promtool"), "test", "rules", folder / "test.yaml"], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("story", STORIES.values(), ids=STORIES)
def test_exactly_the_right_alerts_fire_when(story, tmp_path):
    pool = f',pool="{story.pool}"' if story.pool else ""
    firing = {f'{{alertname="Bandmarket{name}"{pool}}}': 1 for name in story.fires.split()}
    quiet = "|".join(story.quiet.split())
    expectations = {
        'count by (alertname, pool) (ALERTS{alertstate="firing"})': firing,
        f'count_over_time(ALERTS{{alertstate="firing",alertname=~"Bandmarket({quiet})"}}[{story.minutes}m])': {},
    }
    promtool_test(tmp_path, story, expectations, [RULE_FILE])


@pytest.mark.parametrize("name", ALERTS)
def test_each_alert_is_tested_both_ways_and_has_a_runbook_entry(name):
    assert any(name in story.fires.split() for story in STORIES.values())
    assert any(name in story.quiet.split() for story in STORIES.values() if story.quiet.split() != list(ALERTS))

    assert ALERTS[name]["labels"]["severity"] in ("warning", "critical")
    assert ALERTS[name]["annotations"]["runbook"] == f"docs/monitoring.md#bandmarket{name.lower()}"
    entry = page("monitoring").partition(f"\n### Bandmarket{name}\n")[2].partition("\n#")[0]
    assert re.findall(r"\*\*(.+?)\.\*\*", entry) == ["Symptom", "Cause", "First check"]
    assert f"**Symptom.** {ALERTS[name]['labels']['severity'].title()}." in entry


def queries(dashboard):
    return [
        (panel["title"], target) for panel in DASHBOARDS[dashboard]["panels"] for target in panel.get("targets", ())
    ]


def filled(query, variables):
    return re.sub(r"\$\{?(\w+)\}?", lambda match: str(variables[match[1]]), query)


@pytest.mark.parametrize("name", DASHBOARDS)
def test_panels_are_described_and_do_not_overlap(name):
    panels = DASHBOARDS[name]["panels"]
    cells = [
        (x, y)
        for box in (panel["gridPos"] for panel in panels)
        for x in range(box["x"], box["x"] + box["w"])
        for y in range(box["y"], box["y"] + box["h"])
    ]
    assert sorted(cells) == list(itertools.product(range(24), range(len(cells) // 24)))
    assert len({panel["id"] for panel in panels}) == len(panels)
    for panel in (panel for panel in panels if panel["type"] != "row"):
        assert all((panel["description"], panel["targets"], panel["fieldConfig"]["defaults"]["unit"]))
        assert panel["datasource"] == {"type": "prometheus", "uid": "${datasource}"}
        if panel["fieldConfig"]["defaults"]["unit"] == "bps":
            assert all(
                re.match(r"8 \* .*(_bytes_per_second|rate\(\w+_bytes_total)", target["expr"])
                for target in panel["targets"]
            )


@pytest.mark.parametrize("name", DASHBOARDS)
def test_queries_keep_to_the_chosen_pool_and_a_tenants_to_its_own_series(name):
    for title, target in queries(name):
        for series, labels in re.findall(rf"({SERIES_NAME})(\{{.*?\}})?", target["expr"]):
            assert 'pool="$pool"' in labels, title
            if name == "tenant" and not series.startswith("bandmarket_agent_"):
                assert series.startswith("bandmarket_tenant_"), title
                assert 'tenant=~"$tenant"' in labels, title
            else:
                assert series.startswith("bandmarket_agent_") == (name == "tenant"), title


@pytest.mark.parametrize("period", [600, 2])
def test_the_headline_figures_hold_across_a_takeover_beside_another_pool(period, tmp_path):
    def every_fiftieth(start):
        return lambda minute: (minute - start) * 60 / period / 50

    series = (
        controller(period=period, end=300, violations_total=every_fiftieth(0), reserved_bytes_per_second=800)
        | controller(period=period, instance="b", start=300, violations_total=every_fiftieth(300), agents_online=15)
        | controller(period=period, instance="c", leader=0)
        | controller(pool="west", reserved_bytes_per_second=5000, **rounds(100, 200))
    )
    figures = {
        "Last commit": 0,
        "Violations against target": 2,
        "Reserved": 6000,
        "Saved by pooling": 0.25,
        "Rounds converged": 1,
        "Agents online": 0.75,
    }
    stats = {title: target["expr"] for title, target in queries("operator") if target["instant"]}
    variables = {"pool": "east", "__range": "10h"}
    expectations = {
        f"round({filled(query, variables)}, 0.25)": {"{}": figures[title]} for title, query in stats.items()
    }
    assert stats.keys() == figures.keys()
    promtool_test(tmp_path, Story(series, 10 * HOUR), expectations)


async def test_counters_exist_before_their_first_event(tmp_path):
    async with running_pool(write_config(tmp_path)) as pool:
        assert pool.metric("violations_total") == pool.metric("periods_scored_total") == 0
        assert pool.metric("rounds_total", status="deadline") == 0
        assert pool.metric("enforcements_total", enforcer="htb", result="failed") == 0


@dataclass
class Live:
    prometheus: Prometheus
    ports: dict

    def api(self, route, **parameters):
        status, text = get(f"{self.prometheus.url}/api/v1/{route}?{urllib.parse.urlencode(parameters)}")
        assert status == 200, (parameters, text)
        return json.loads(text)["data"]

    def variables(self, dashboard, seconds):
        """Each one's first choice, as Grafana works it out for a range of that length. None while one has no choice."""
        chosen = {"__range": f"{seconds}s", "__range_s": seconds}
        for variable in DASHBOARDS[dashboard]["templating"]["list"]:
            if variable["type"] == "query":
                query = filled(variable["query"], chosen)
                if match := re.fullmatch(r"label_values\((.+), (\w+)\)", query):
                    choices = self.api(f"label/{match[2]}/values", **{"match[]": match[1]})
                else:
                    values = self.prometheus.query(re.fullmatch(r"query_result\((.+)\)", query)[1])
                    choices = [re.search(variable["regex"][1:-1], f"{{}} {value:g} 0")[1] for value in values]
                if not choices:
                    return None
                chosen[variable["name"]] = choices[0]
        return chosen

    def shows(self, target, variables):
        """Whether the query gives finite values, with the labels that its legend names."""
        query, now = filled(target["expr"], variables), time.time()
        if target["instant"]:
            result = self.api("query", query=query)["result"]
        else:
            result = self.api("query_range", query=query, start=now - 60, end=now, step=1)["result"]
        for series in result:
            assert all(math.isfinite(float(value)) for _, value in series.get("values") or [series["value"]]), query
            assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= set(series["metric"]), query
        return bool(result)


def one_link():
    """Serves the series of a made-up link, on which a period passes with each scrape."""
    figures = {"reserved_mbps": 50, "capacity_mbps": 50, "forecast_mbps": 40, "realised_mbps": 45}
    links = [LinkReservation(id="north", scarcity_price=0.1, theta=2, unit_cost=0.5, crossing=EVERYONE, **figures)]
    metrics = LinkMetrics()

    def serve(*_):
        metrics.committed(links)
        metrics.finished(links)
        return 200, generate_latest(SimpleNamespace(collect=lambda: metrics.series("default", links))).decode()

    return serve


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    folder, ports = tmp_path_factory.mktemp("live"), {"Controller": free_port(), "Agent": free_port()}
    extra = f'{FAST}[pool]\ncapacity_mbps = 1000\n[enforce.command]\nrun = ["cat"]\n'
    top = f'sample_every = "500ms"\nhttp.listen = "127.0.0.1:{ports["Agent"]}"'
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(folder))
        path = write_config(folder, tenants=["acme"], broker=broker.url, port=ports["Controller"], extra=extra)
        stack.enter_context(run_controller(path))
        stack.enter_context(run_agent(folder, "acme", broker.url, 'usage = { command = ["echo", "80"] }', top))
        # HTB needs a network namespace, so the shaper's series are served beside the controller.
        shaper = SimpleNamespace(collect=lambda: gauges.of_shaper("default", full_link("acme"), ["acme"]))
        url = stack.enter_context(web_server(lambda *_: (200, generate_latest(shaper).decode())))
        ports["Shaper"] = urllib.parse.urlsplit(url).port
        ports["Links"] = urllib.parse.urlsplit(stack.enter_context(web_server(one_link()))).port
        prometheus = stack.enter_context(Prometheus(folder, *ports.values(), rule_files=[str(RULE_FILE)]))
        for ready in ("increase(bandmarket_periods_scored_total[1m]) > 0", "bandmarket_agent_lease_held == 1"):
            wait_for(lambda ready=ready: prometheus.query(ready))
        yield Live(prometheus, ports)


@pytest.mark.parametrize("seconds", [300, 86_400])
@pytest.mark.parametrize("name", DASHBOARDS)
def test_every_panel_shows_data_from_a_live_pool(live, name, seconds):
    variables = wait_for(lambda: live.variables(name, seconds))
    for title, target in queries(name):
        print(title, target["expr"])  # a failure's output ends with the empty one
        wait_for(lambda target=target: live.shows(target, variables))


def test_the_rules_run_on_series_that_a_live_pool_has(live):
    for rule in RULES:
        for selector in re.findall(r"(?:pool:|link:)?bandmarket_[\w:]+(?:\{.*?\})?", rule["expr"]):
            print(selector)
            wait_for(lambda selector=selector: live.prometheus.query(selector))
    evaluated = [rule for group in live.api("rules")["groups"] for rule in group["rules"]]
    assert [rule["health"] for rule in evaluated] == ["ok"] * len(RULES)
    assert live.prometheus.query('ALERTS{alertstate="firing"}') == []


@pytest.mark.parametrize(
    ("section", "prefix"),
    [
        ("Controller", "bandmarket_"),
        ("Shaper", "bandmarket_"),
        ("Links", "bandmarket_"),
        ("Agent", "bandmarket_agent_"),
    ],
)
def test_the_docs_list_exactly_the_exported_series(live, section, prefix):
    table = page("metrics").partition(f"## {section}\n")[2].partition("\n## ")[0]
    documented = {
        (prefix + name, kind, frozenset(labels.split(",")) - {""})
        for names, kind in re.findall(r"^\| (`.+?`) \| (\w+) \|", table, re.MULTILINE)
        for name, labels in re.findall(r"`(\w+)(?:\{(.+?)\})?`", names)
    }

    def with_a_lease():
        text = get(f"http://127.0.0.1:{live.ports[section]}/metrics")[1]
        return not re.search(r"lease_held\{.*\} 0", text) and text

    exported = {
        (
            family.name + "_total" * (family.type == "counter"),
            family.type,
            frozenset(sample.labels) - {"pool", "agent", "le"},
        )
        for family in text_string_to_metric_families(wait_for(with_a_lease))
        for sample in family.samples
        if not family.name.startswith("process_")
    }
    assert documented == exported
