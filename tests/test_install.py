import subprocess
import sys
import tomllib
import zipfile

import pytest

from tests.support.machine import ROOT, Process, wait_for
from tests.support.pools import FAST, run_controller, write_config

pytestmark = pytest.mark.timeout(600)  # an install may have to download every dependency

SOURCES = (
    "bandmarket",
    "bandmarket_protocol",
    "bandmarket_runtime",
    "bandmarket_shaper",
    "controller",
    "forecasting",
    "pricing",
    "tenant_agent",
)

OWN_MODULES = ("service", "messaging", "config", "pricing")
APPLICATION = """
import asyncio, sys
import service, messaging  # two before the agent's import and two after it
from tenant_agent import Agent, Fixed
import config, pricing

async def main():
    agent = Agent("acme", {"acme": Fixed(0.7)}, broker=sys.argv[1])
    running = asyncio.create_task(agent.run())
    async for leases in agent.leases():
        if leases and leases["acme"].answered:
            break
    print(f"granted {leases['acme'].portion:.0%} beside", service.OWN, messaging.OWN, config.OWN, pricing.OWN)
    running.cancel()

asyncio.run(main())
"""


def run(*arguments, cwd):
    result = subprocess.run(list(map(str, arguments)), cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def install(folder, what):
    run(sys.executable, "-m", "venv", "venv", cwd=folder)
    run("venv/bin/pip", "install", "--no-compile", "--constraint", ROOT / "constraints.txt", what, cwd=folder)


def assert_an_application_with_generic_module_names_takes_part(environment, broker):
    folder = environment / "application"
    folder.mkdir()
    for name in OWN_MODULES:
        (folder / f"{name}.py").write_text(f"OWN = 'my-{name}'")
    (folder / "main.py").write_text(APPLICATION)
    python = environment / "venv/bin/python"
    with (
        # -E ignores PYTHONPATH, so that the agent comes from the installed package.
        Process(folder / "main.log", python, "-E", "-u", "main.py", broker.url, cwd=folder) as application,
        run_controller(write_config(folder, tenants=["acme"], broker=broker.url, extra=FAST)),
    ):
        wait_for(lambda: application.child.poll() is not None)
    assert "granted 70% beside my-service my-messaging my-config my-pricing" in application.output


def top_level_names(environment, distribution):
    [record] = environment.glob(f"venv/lib/*/site-packages/{distribution}-*.dist-info/RECORD")
    names = {line.partition(",")[0].partition("/")[0] for line in record.read_text().splitlines()}
    return names - {"..", record.parent.name}  # ".." leads to the command


@pytest.fixture(scope="module")
def whole_package(tmp_path_factory):
    """A folder with the built wheel, and an environment that has it installed."""
    folder = tmp_path_factory.mktemp("whole")
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)
    [wheel] = folder.glob("*.whl")
    install(folder, wheel)
    return folder


@pytest.fixture(scope="module")
def agent_package(tmp_path_factory):
    folder = tmp_path_factory.mktemp("agent")
    install(folder, ROOT / "packages/agent")
    return folder


@pytest.mark.system
@pytest.mark.parametrize("package", ["whole_package", "agent_package"])
def test_the_api_works_beside_an_applications_own_modules(package, request, mosquitto):
    assert_an_application_with_generic_module_names_takes_part(request.getfixturevalue(package), mosquitto)


@pytest.mark.system
def test_the_agents_own_package_installs_no_generic_name(agent_package):
    names = top_level_names(agent_package, "bandmarket_agent")
    assert names == {"bandmarket_protocol", "bandmarket_runtime", "tenant_agent"}


@pytest.mark.system
def test_the_demo_runs_from_a_built_wheel_in_a_new_environment(whole_package):
    [wheel] = whole_package.glob("*.whl")
    files = (path for source in SOURCES for path in (ROOT / source).rglob("*.*") if path.suffix != ".pyc")
    assert {str(path.relative_to(ROOT)) for path in files} <= set(zipfile.ZipFile(wheel).namelist())
    assert "3 of 3 rounds converged" in run("venv/bin/bandmarket", "demo", "--periods", 3, cwd=whole_package)


@pytest.mark.system
def test_the_agents_own_package_is_light_and_takes_part_in_a_round(agent_package, tmp_path, mosquitto):
    pip, program = agent_package / "venv/bin/pip", agent_package / "venv/bin/bandmarket-agent"
    installed = {line.partition("==")[0].lower() for line in run(pip, "freeze", cwd=tmp_path).splitlines()}
    assert "numpy" in installed
    assert installed.isdisjoint({"scipy", "pandas", "statsmodels", "sqlalchemy"})

    run(program, "init", cwd=tmp_path)
    (starter := tmp_path / "agent.toml").write_text(starter.read_text().replace("mqtt://127.0.0.1:1883", mosquitto.url))
    with (
        Process(tmp_path / "agent.log", program, "run", cwd=tmp_path) as agent,
        run_controller(write_config(tmp_path, tenants=["acme"], broker=mosquitto.url, extra=FAST)),
    ):
        wait_for(lambda: "acme 80.0% guaranteed" in agent.output)


def test_the_two_packages_agree_on_versions():
    whole, agent = (
        tomllib.loads((ROOT / folder / "pyproject.toml").read_text())["project"] for folder in (".", "packages/agent")
    )
    assert agent["version"] == whole["version"]
    assert set(agent["dependencies"]) < set(whole["dependencies"])
