"""Exporter → Prometheus → controller → Mosquitto → agents → ledger → webhook, each a real server or process."""

import contextlib
import json
import signal
import subprocess
import time

import pytest

from controller.config import load
from controller.ledger.store import existing_ledger
from controller.model.period import EPOCH, utc_now
from tests.support.machine import free_port, get, program, wait_for
from tests.support.pools import FAST, history, run_agent, run_controller, write_config
from tests.support.servers import Prometheus
from tests.support.web import web_server

ODD = 'b"olt} <i>'
HISTORY_SECONDS = 2400  # 12,000 points of 200 ms


def exposition(suffix=""):
    return f'demand{{tenant="acme"}} 12500000{suffix}\ndemand{{tenant={json.dumps(ODD)}}} 2500000{suffix}\n'


def test_measured_demand_comes_out_as_an_enforced_reservation(tmp_path, mosquitto):
    delivered, agent_port = [], free_port()
    with contextlib.ExitStack() as stack:
        exporter = stack.enter_context(web_server(lambda *_: (200, exposition())))
        receiver = stack.enter_context(web_server(lambda _, body: delivered.append(json.loads(body)) or (200, "")))
        prometheus, now = Prometheus(tmp_path, exporter.rpartition(":")[2]), int(time.time())
        past = "".join(exposition(f" {second}") for second in range(now - HISTORY_SECONDS - 60, now, 30))
        (tmp_path / "past").write_text("".join(sorted(past.splitlines(keepends=True))) + "# EOF\n")
        blocks = [program("promtool"), "tsdb", "create-blocks-from", "openmetrics", tmp_path / "past", prometheus.data]
        subprocess.run(blocks, check=True, capture_output=True)
        stack.enter_context(prometheus)

        (tmp_path / "secret").write_text("key")
        extra = (
            f'{FAST}[forecast]\nhistory = "{HISTORY_SECONDS}s"\n'
            f'[prometheus]\nurl = "{prometheus.url}"\nquery = "max by (tenant) (demand)"\nunit = "bytes/s"\n'
            f'[enforce.webhook]\nurl = "{receiver}"\nsecret_file = "secret"\n'
        )
        path = write_config(tmp_path, tenants=["acme"], broker=mosquitto.url, extra=extra)
        top = f'grant.file = "grant.json"\ngrant.command = ["tee", "{tmp_path}/hook.json"]\n'
        top += f'http.listen = "127.0.0.1:{agent_port}"'
        agent = stack.enter_context(run_agent(tmp_path, "acme", mosquitto.url, top=top))
        controller = stack.enter_context(run_controller(path))
        wait_for(
            lambda: delivered and delivered[-1]["tenants"][0]["basis"] == "constant" and delivered[-1]["exchanges"]
        )

        write_config(tmp_path, tenants=["acme", {"id": ODD, "agent": "acme"}], broker=mosquitto.url, extra=extra)
        with (tmp_path / "acme.toml").open("a") as file:
            file.write(f'[[tenant]]\nid = {json.dumps(ODD)}\nutility = {{ kind = "fixed", portion = 0.5 }}\n')
        for process in (controller, agent):
            process.child.send_signal(signal.SIGHUP)
        last = wait_for(
            lambda: next(
                (r for r in delivered if [t["mean_mbps"] for t in r["tenants"] if t["answered"]] == [100, 20]), None
            )
        )
        leases = wait_for(lambda: json.loads((tmp_path / "grant.json").read_text())["leases"].get(ODD))
        wait_for(lambda: json.dumps(ODD) in (tmp_path / "hook.json").read_text())
        metrics = get(f"http://127.0.0.1:{agent_port}/metrics")[1]
        controller.stop()
        wait_for(lambda: json.loads((tmp_path / "grant.json").read_text())["leases"] == {})

    assert (last["status"], last["forecast_mbps"]) == ("converged", pytest.approx(110))
    assert last["reserved_mbps"] in [reservation["reserved_mbps"] for reservation in history(path)]
    assert leases["expires_at"] > leases["period_start"]
    assert 'bandmarket_agent_portion_ratio{agent="acme",pool="default",tenant="acme"} 1.0' in metrics
    assert subprocess.run([program("promtool"), "check", "metrics"], input=metrics.encode()).returncode == 0

    config = load(path)
    with existing_ledger(config.ledger, config) as ledger:
        demands = list(ledger.demand(config.schedule.period, EPOCH, utc_now()))[:-1]
    samples = [demand.samples[demand.tenants.index("acme")] for demand in demands]
    assert set(samples) == {10}
    assert sum(samples) > 11_000
    assert demands[-1].period.index - demands[0].period.index == len(demands) - 1
