"""Exporter → Prometheus → controller → Mosquitto → agents → ledger → webhook and bill, as real processes."""

import contextlib
import json
import signal
import subprocess
import time

import pytest

from controller.config import load
from controller.ledger.store import existing_ledger
from controller.model.period import EPOCH, utc_now
from tests.support.billing import bill_json
from tests.support.ledgers import bandmarket
from tests.support.machine import free_port, get, program, wait_for
from tests.support.pools import FAST, run_agent, run_controller, write_config
from tests.support.servers import Prometheus
from tests.support.web import web_server

ODD = 'b"olt} <i>'
HISTORY_SECONDS = 2400  # 12,000 points of 200 ms


def exposition(suffix=""):
    return f'demand{{tenant="acme"}} 12500000{suffix}\ndemand{{tenant={json.dumps(ODD)}}} 2500000{suffix}\n'


def settled_for_both(reservation):
    means = [tenant["mean_mbps"] for tenant in reservation["tenants"] if tenant["answered"]]
    return reservation["status"] == "converged" and means == [100, 20]


def stored_demands(path):
    """Without the last period, which may have been read while it was still running."""
    config = load(path)
    with existing_ledger(config.ledger, config) as ledger:
        return list(ledger.demand(config.schedule.period, EPOCH, utc_now()))[:-1]


def samples_of_acme(demands):
    return [demand.samples[demand.tenants.index("acme")] for demand in demands]


@pytest.mark.system  # its periods last two real seconds
def test_measured_demand_comes_out_as_an_enforced_reservation_and_a_bill(tmp_path, mosquitto):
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
        last = wait_for(lambda: next(filter(settled_for_both, delivered), None))
        leases = wait_for(lambda: json.loads((tmp_path / "grant.json").read_text())["leases"].get(ODD))
        wait_for(lambda: json.dumps(ODD) in (tmp_path / "hook.json").read_text())
        bought = 'bandmarket_agent_portion_ratio{agent="acme",pool="default",tenant="acme"} 1.0'
        metrics = wait_for(lambda: bought in (text := get(f"http://127.0.0.1:{agent_port}/metrics")[1]) and text)
        wait_for(lambda: sum(samples_of_acme(stored_demands(path))) > 11_000)
        controller.stop()
        wait_for(lambda: json.loads((tmp_path / "grant.json").read_text())["leases"] == {})

    assert last["forecast_mbps"] == pytest.approx(110)
    span = ("--from", last["period_start"], "--to", last["period_end"])
    recorded = json.loads(bandmarket("history", "--config", path, "--json", *span).stdout)
    assert recorded["reserved_mbps"] == last["reserved_mbps"]
    billed = {tenant["id"]: tenant["total"] for tenant in bill_json(path, *span)["tenants"]}
    assert billed == pytest.approx({tenant["id"]: tenant["charge"] for tenant in last["tenants"]})
    assert sum(billed.values()) == pytest.approx(last["reserved_mbps"] * last["unit_cost"])
    assert min(billed.values()) > 0
    assert leases["expires_at"] > leases["period_start"]
    assert subprocess.run([program("promtool"), "check", "metrics"], input=metrics.encode()).returncode == 0

    demands = stored_demands(path)
    assert set(samples_of_acme(demands)) == {10}
    assert demands[-1].period.index - demands[0].period.index == len(demands) - 1
