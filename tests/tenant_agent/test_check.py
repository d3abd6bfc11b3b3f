import os
import sys

import pytest

from tests.support.machine import ROOT, command
from tests.tenant_agent.commands import agent_command

OWN = """
class Own:
    def __init__(self, slope):
        self.slope = slope

    def marginal_value(self, portion, mean_mbps, sd_mbps):
        return 1 + self.slope * portion
"""


@pytest.fixture(autouse=True)
def own_module_forgotten(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("own", None)


def check(folder, utility, *options):
    (folder / "own.py").write_text(OWN)
    (folder / "agent.toml").write_text(f'id = "acme"\n[[tenant]]\nid = "acme"\nutility = {utility}\n')
    return agent_command("check", "--config", folder / "agent.toml", *options)


def previewed(output):
    """The portion bought at each price."""
    lines = output.splitlines()
    row = next(number for number, line in enumerate(lines) if line.startswith("acme "))
    portions = [float(cell.rstrip("%")) / 100 for cell in lines[row].split()[1:]]
    return dict(zip(map(float, lines[row - 1].split()[-len(portions) :]), portions, strict=True))


STEPS = '{ kind = "steps", steps = [{ up_to = 0.8, value = 4000 }, { value = 1500 }] }'
LIMITS = "max_price_per_mbps_month = 1.2\nmonthly_budget = 80"


@pytest.mark.parametrize(
    ("utility", "options", "heading", "bought"),
    [
        (STEPS, [], "price per period", lambda price: 1 if price <= 1500 else 0.8 if price <= 4000 else 0),
        (
            '{ kind = "python", class = "own:Own", options = { slope = -0.5 } }\nunit = "month"',
            [],
            "price per month",
            lambda price: min(max(2 - 2 * price, 0), 1),
        ),
        (
            f'{{ kind = "linear", value = 4 }}\nunit = "list_price"\n{LIMITS}',
            ["--list-price", 0.4],
            "times the list price",
            lambda times: 0 if times > 3 else min(2 / times, 1),
        ),
        (
            f'{{ kind = "linear", value = 4 }}\nunit = "list_price"\n{LIMITS}',
            [],
            "Give --list-price to apply",
            lambda times: times <= 4,
        ),
    ],
)
def test_check_prints_what_the_tenant_would_buy_near_its_values(tmp_path, utility, options, heading, bought):
    output = check(tmp_path, utility, *options).stdout
    table = previewed(output)
    assert heading in output
    assert table == pytest.approx({price: float(bought(price)) for price in table}, abs=0.006)
    assert {0, 1} <= set(table.values())


@pytest.mark.parametrize(
    ("utility", "message"),
    [
        ('{ kind = "steps", steps = [{ up_to = 80, value = 1.2 }] }', "80% is 0.8"),
        ('{ kind = "steps", steps = [{ up_to = 0.5, value = 1 }, { value = 2 }] }', "or rise from one step"),
        ('{ kind = "linar", value = 1 }', "tenant #1.utility.kind: unknown value 'linar' (did you mean 'linear'?)"),
        ('{ kind = "python", class = "own:Absent" }', "cannot make own:Absent: AttributeError"),
        ('{ kind = "python", class = "own:Own", options = { slope = 1 } }', "marginal value of 'acme' rises"),
        ('{ kind = "linear", value = 1 }\nunit = "months"', "unknown value 'months' (did you mean 'month'?)"),
        ('{ kind = "linear", value = 1 }\nmonthly_budget = nan', "tenant #1: monthly_budget must be between 0 and"),
    ],
)
def test_a_wrong_utility_gives_one_message(tmp_path, utility, message):
    [line] = check(tmp_path, utility).stderr.splitlines()
    assert message in line


WORTH_A_SIBLINGS_RATE = """
from rates import RATE

class Own:
    def marginal_value(self, portion, mean_mbps, sd_mbps):
        return RATE
"""
BUYS_UP_TO_THE_RATE = "0.6 0.68 0.78 0.9 acme 100% 100% 100% 100% 100% 100% 0% 0% 0%"


def check_class(folder, name, files, **options):
    """In a process of its own, since what is imported already decides which module is found."""
    for path, text in {"rates.py": "RATE = 0.6", **files}.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text)
    utility = f'{{ kind = "python", class = "{name}" }}'
    (folder / "agent.toml").write_text(f'id = "acme"\n[[tenant]]\nid = "acme"\nutility = {utility}\n')
    result = command("bandmarket-agent", "check", "--config", folder / "agent.toml", **options)
    return " ".join((result.stdout + result.stderr).split())


@pytest.mark.parametrize(
    ("name", "files"),
    [
        ("pricing:Own", {"pricing.py": WORTH_A_SIBLINGS_RATE}),
        ("pricing.Own", {"pricing.py": WORTH_A_SIBLINGS_RATE}),
        ("config:Own", {"config.py": WORTH_A_SIBLINGS_RATE}),
        ("logging:Own", {"logging.py": "import logging\nlogging.getLogger()\n" + WORTH_A_SIBLINGS_RATE}),
        ("pricing:Own", {"pricing/__init__.py": "from .video import Own", "pricing/video.py": WORTH_A_SIBLINGS_RATE}),
        ("pricing.video:Own", {"pricing/video.py": WORTH_A_SIBLINGS_RATE}),
    ],
)
def test_a_module_beside_the_file_wins_over_an_installed_one(tmp_path, name, files):
    assert BUYS_UP_TO_THE_RATE in check_class(tmp_path, name, files)


def test_an_installed_module_loads_by_name_even_beside_a_data_folder_of_that_name(tmp_path):
    files = {"site/video.py": WORTH_A_SIBLINGS_RATE, "video/notes.txt": ""}
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path / "site"), str(ROOT)])}
    assert BUYS_UP_TO_THE_RATE in check_class(tmp_path, "video:Own", files, env=environment)
