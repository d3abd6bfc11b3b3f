import asyncio
import json
import os
import threading

from bandmarket_runtime.tasks import background
from tenant_agent.config import GrantOutputs
from tenant_agent.daemon import output_jobs
from tests.support.machine import PATIENCE_SECONDS, until
from tests.support.pools import PATIENT, running_pool, write_config


async def test_a_slow_write_of_the_grant_file_does_not_undo_a_later_one(tmp_path, monkeypatch):
    stalled, disk_is_back, path = threading.Event(), threading.Event(), tmp_path / "grant.json"

    def fsync_that_stalls_once(_):
        if not stalled.is_set():
            stalled.set()
            disk_is_back.wait(PATIENCE_SECONDS)

    async with running_pool(write_config(tmp_path, extra=PATIENT)) as pool:
        agent = await pool.join("acme")
        monkeypatch.setattr(os, "fsync", fsync_that_stalls_once)
        async with background(**output_jobs(agent, GrantOutputs(file=path))):
            await until(stalled.is_set)
            await pool.leader.cycle.run(pool.running)
            await until(lambda: agent.lease("acme"))
            await asyncio.sleep(0.2)  # time for the later write to overtake, if it could
            disk_is_back.set()
            await until(lambda: path.exists() and not list(tmp_path.glob(".grant.json.*")))
            await until(lambda: "acme" in json.loads(path.read_text())["leases"])
