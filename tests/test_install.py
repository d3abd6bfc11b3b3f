import subprocess
import sys
import tomllib
import zipfile

from tests.support.machine import ROOT, Process, wait_for
from tests.support.pools import FAST, run_controller, write_config

SOURCES = (
    "bandmarket",
    "bandmarket_protocol",
    "bandmarket_runtime",
    "controller",
    "forecasting",
    "pricing",
    "tenant_agent",
)


def run(*arguments, cwd):
    result = subprocess.run(list(map(str, arguments)), cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def install(folder, what):
    run(sys.executable, "-m", "venv", "venv", cwd=folder)
    run("venv/bin/pip", "install", "--no-compile", "--constraint", ROOT / "constraints.txt", what, cwd=folder)


def test_the_demo_runs_from_a_built_wheel_in_a_new_environment(tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT, cwd=tmp_path)
    [wheel] = tmp_path.glob("*.whl")
    files = (path for source in SOURCES for path in (ROOT / source).rglob("*.*") if path.suffix != ".pyc")
    assert {str(path.relative_to(ROOT)) for path in files} <= set(zipfile.ZipFile(wheel).namelist())
    install(tmp_path, wheel)
    assert "3 of 3 rounds converged" in run("venv/bin/bandmarket", "demo", "--periods", 3, cwd=tmp_path)


def test_the_agents_own_package_is_light_and_takes_part_in_a_round(tmp_path, mosquitto):
    install(tmp_path, ROOT / "packages/agent")
    installed = {line.partition("==")[0].lower() for line in run("venv/bin/pip", "freeze", cwd=tmp_path).splitlines()}
    assert "numpy" in installed
    assert installed.isdisjoint({"scipy", "pandas", "statsmodels", "sqlalchemy"})

    run("venv/bin/bandmarket-agent", "init", cwd=tmp_path)
    (starter := tmp_path / "agent.toml").write_text(starter.read_text().replace("mqtt://127.0.0.1:1883", mosquitto.url))
    with (
        Process(tmp_path / "agent.log", "venv/bin/bandmarket-agent", "run", cwd=tmp_path) as agent,
        run_controller(write_config(tmp_path, tenants=["acme"], broker=mosquitto.url, extra=FAST)),
    ):
        wait_for(lambda: "acme 80.0% guaranteed" in agent.output)


def test_the_two_packages_agree_on_versions():
    whole, agent = (
        tomllib.loads((ROOT / folder / "pyproject.toml").read_text())["project"] for folder in (".", "packages/agent")
    )
    assert agent["version"] == whole["version"]
    assert set(agent["dependencies"]) < set(whole["dependencies"])
