import itertools
import json
import os
import socket
import subprocess
from functools import partial

import pytest
from click.testing import CliRunner

import bandmarket.cli
import tenant_agent.cli
from tests.support.machine import command, free_port, get, program, wait_for
from tests.support.pools import FAST, history, run_agent, run_controller, write_config
from tests.support.servers import Prometheus


@pytest.mark.system
def test_separate_processes_commit_period_after_period_under_a_real_prometheus(tmp_path):
    port, broker_port = free_port(), free_port()
    path = write_config(tmp_path, tenants=["acme"], port=port, extra=FAST)
    path.write_text(path.read_text().replace('"127.0.0.1:0"', f'"127.0.0.1:{broker_port}"'))
    utility = 'utility = { kind = "exponential", w1 = 1.0, w2 = 1.0, b = 0.5 }'
    with (
        Prometheus(tmp_path, port) as prometheus,
        run_agent(tmp_path, "acme", f"mqtt://127.0.0.1:{broker_port}", utility) as agent,
    ):
        with run_controller(path) as controller:
            wait_for(lambda: prometheus.query('bandmarket_rounds_total{status="converged"} >= 3'))
            assert prometheus.query('bandmarket_tenant_portion_ratio{tenant="acme"}') == [1]
            assert prometheus.query("bandmarket_reserved_bytes_per_second > 100 * 125000")
            assert get(f"http://127.0.0.1:{port}/healthz") == get(f"http://127.0.0.1:{port}/readyz") == (200, "ok\n")
            metrics = get(f"http://127.0.0.1:{port}/metrics")[1]
            lint = subprocess.run(
                [program("promtool"), "check", "metrics"], input=metrics.encode(), capture_output=True
            )
            assert (lint.returncode, lint.stderr) == (0, b"")
            assert "controller   ready" in command("bandmarket", "status", "--config", path).stdout
            assert "already leads pool 'default'" in command("bandmarket", "run", "--config", path).stderr
            assert controller.stop() == 0
        before = history(path)
        wait_for(lambda: agent.output.rstrip().endswith("no grant: all traffic is best effort"))
        assert command("bandmarket", "status", "--config", path).returncode == 3

        path.with_suffix(".log").rename(tmp_path / "first.log")
        with run_controller(path, "--log-format", "json") as restarted:
            wait_for(lambda: '"status": "converged"' in restarted.output)
        assert agent.stop() == 0

    assert all(a["period_end"] == b["period_start"] for a, b in itertools.pairwise(before))
    assert history(path)[: len(before)] == before
    assert "acme 100.0% guaranteed" in agent.output
    assert {json.loads(line)["level"] for line in restarted.output.splitlines()} <= {"info", "warning"}
    assert "Traceback" not in agent.output + (tmp_path / "first.log").read_text()


@pytest.mark.parametrize("key", ["http.listen", "broker.listen"])
def test_a_taken_port_gives_one_message(tmp_path, key):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        (path := tmp_path / "c.toml").write_text(
            f'{key} = "127.0.0.1:{port}"\n{"broker" if key == "http.listen" else "http"}.listen = "127.0.0.1:0"\n'
            '[[tenant]]\nid = "acme"'
        )
        result = command("bandmarket", "run", "--config", path)
    assert result.returncode == 1
    [message] = result.stderr.splitlines()
    assert f"cannot listen on 127.0.0.1:{port} ({key}" in message


def test_an_unreachable_broker_gives_one_message_without_the_password(tmp_path):
    port = free_port()
    url = f"mqtt://me:s3cret@127.0.0.1:{port}"
    path = write_config(tmp_path, broker=url, extra=FAST)
    with run_controller(path) as controller:
        wait_for(lambda: controller.output.count(" fallback: ") >= 2)
    once = [
        command("bandmarket", "demo", "--broker", url),
        command("bandmarket", "check", "--connect", "--config", path),
    ]
    for output in (controller.output, *(result.stderr for result in once)):
        assert output.count(f"cannot connect to the broker at mqtt://127.0.0.1:{port}") == 1
        assert "s3cret" not in output
        assert "Traceback" not in output
    assert [result.returncode for result in once] == [1, 1]


def test_the_help_loads_none_of_the_libraries_that_do_the_work():
    result = command("bandmarket", "--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numpy", "pandas", "sqlalchemy", "msgspec", "rich", "matplotlib"}


@pytest.mark.parametrize("name", ["bandmarket", "bandmarket-agent"])
def test_a_missing_file_gives_one_message(tmp_path, name):
    result = command(name, "check", "--config", tmp_path / "absent.toml")
    assert (result.returncode, result.stderr) == (1, f"Error: {tmp_path}/absent.toml: No such file or directory\n")


@pytest.mark.parametrize(
    "arguments",
    [["bandmarket"], ["bandmarket", "--trial"], ["bandmarket", "--systemd"], ["bandmarket-agent", "--id", "b.1"]],
)
def test_a_starter_file_is_valid_and_never_written_over(tmp_path, monkeypatch, arguments):
    name, *options = arguments
    monkeypatch.chdir(tmp_path)
    run = partial(
        CliRunner().invoke, {"bandmarket": bandmarket.cli.main, "bandmarket-agent": tenant_agent.cli.main}[name]
    )
    assert run(["init", *options]).exit_code == 0
    assert "is valid" in run("check").stdout
    assert "exists already" in run("init").stderr
