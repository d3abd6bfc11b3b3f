import subprocess
import sys

from tests.support.machine import ROOT

SIGNALLED_AS_A_WAIT_ENDS = """
import asyncio, os, signal
from bandmarket_runtime import process
from bandmarket_runtime.tasks import at_most

async def slow_to_give_up():
    try:
        await asyncio.sleep(60)
    finally:
        os.kill(os.getpid(), signal.SIGTERM)
        await asyncio.sleep(60)

async def main():
    try:
        await at_most(0.01, slow_to_give_up())
        print("carried on")
    finally:
        os.kill(os.getpid(), signal.SIGTERM)
        await asyncio.sleep(0.1)
        print("cleaned up")

process.run(main())
"""


def test_a_signal_counts_even_as_a_wait_times_out_and_a_second_one_does_not_cut_the_clean_up_short():
    ended = subprocess.run([sys.executable, "-c", SIGNALLED_AS_A_WAIT_ENDS], cwd=ROOT, capture_output=True, text=True)
    assert (ended.returncode, ended.stdout, ended.stderr) == (0, "cleaned up\n", "")
