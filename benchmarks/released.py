"""The first release's times for a pool, so that today's can be given as ratios from the same run."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.rig import SHARED

RELEASE = "56df473"
_SCRIPT = """
import json, sys
from benchmarks.live import Scenario
record = Scenario(*json.loads(sys.argv[1])).run()
print(json.dumps([record.rounds, record.cycles]))
"""


def rounds_and_cycles(tenants: int, agents: int, periods: int) -> tuple[list[float], list[float]] | None:
    """In seconds, by that release's own benchmark. None without the repository's history."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=Path(__file__).parents[1], capture_output=True)
    if archive.returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "release")
        source.mkdir()
        Path(folder, "shared").symlink_to(SHARED)
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=source, check=True)
        command = [sys.executable, "-c", _SCRIPT, json.dumps([tenants, agents, "mixed", periods])]
        printed = subprocess.check_output(command, cwd=source, env=os.environ | {"PYTHONPATH": str(source)})
    rounds, cycles = json.loads(printed)
    return rounds, cycles
