"""The released agent itself, taken from the repository's history."""

import subprocess
import sys

import pytest

from tests.support.machine import ROOT, Process, program

RELEASE = "56df473"
# Its clock stands in the first period that a `Pool` plays.
_SCRIPT = """
import asyncio, datetime, sys
from tenant_agent import Agent, Logarithmic
assert "messaging" in sys.modules, "this is not the release"

async def main(url, name, *tenants):
    now = datetime.datetime(2026, 3, 1, 12, 10, tzinfo=datetime.UTC)
    agent = Agent(name, dict.fromkeys(tenants, Logarithmic(0.3)), broker=url, now=lambda: now)
    running = asyncio.create_task(agent.run())
    async for leases in agent.leases():
        print(len(leases), "leases", flush=True)

asyncio.run(main(*sys.argv[1:]))
"""


def released_agent(folder, url, name, tenants):
    """A process that prints how many leases it holds."""
    (source := folder / "released").mkdir()
    packages = ("tenant_agent", "messaging", "service")
    archive = subprocess.run([program("git"), "archive", RELEASE, *packages], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs the commit {RELEASE}")
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=source, check=True)
    return Process(folder / "released.log", sys.executable, "-c", _SCRIPT, url, name, *tenants, cwd=source)
