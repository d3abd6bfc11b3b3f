"""What tests need of the machine: programs, ports, processes and the shared data."""

import asyncio
import contextlib
import itertools
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SCRIPTS = Path(sys.executable).parent

# How long a test waits for what must happen. Only a failure waits it out, so it suits a machine under full load.
PATIENCE_SECONDS = 120

CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def program(name, *folders):
    found = shutil.which(
        name, path=os.pathsep.join([str(SCRIPTS), os.environ["PATH"], "/usr/sbin", *map(str, folders)])
    )
    return found or pytest.skip(f"needs the program {name}")


def shared(name):
    path = ROOT.parent / "shared" / name
    return path if path.exists() else pytest.skip(f"needs ../shared/{name}")


def _ports():
    """Below the ephemeral range, and apart for each worker, so that nothing else takes one meanwhile.

    A worker claims a block of ports by holding the first of them.
    """
    for first in range(20_000, 32_000, 200):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", first)):
            yield from itertools.cycle(range(first + 1, first + 200))


_PORTS = _ports()


def free_port():
    while True:
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port := next(_PORTS))):
            return port


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition, seconds=PATIENCE_SECONDS):
    """Looks more often at first, since most waits are short."""
    end, pause = time.monotonic() + seconds, 0.002
    while not (result := condition()):
        assert time.monotonic() < end, "waited in vain"
        time.sleep(pause)
        pause = min(1.3 * pause, 0.05)
    return result


async def until(condition, seconds=PATIENCE_SECONDS):
    pause = 0.001
    async with asyncio.timeout(seconds):
        while not (result := condition()):
            await asyncio.sleep(pause)
            pause = min(1.3 * pause, 0.01)
    return result


def get(url, **headers):
    """The status and the text of a page; (None, "") if nothing answers."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, headers=headers), timeout=PATIENCE_SECONDS) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


def command(name, *arguments, **options):
    """Run one of our commands to its end."""
    return subprocess.run([SCRIPTS / name, *map(str, arguments)], capture_output=True, text=True, **options)


def children(pid):
    """The ids of the processes whose parent is `pid`."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):  # it has just ended
            if int((process / "stat").read_text().rpartition(")")[2].split()[1]) == pid:
                found.append(int(process.name))
    return found


class Process:
    """A child with its output in a file. Leaving the block ends it."""

    def __init__(self, log, *arguments, **options):
        self._log = log
        with log.open("a") as output:
            self.child = subprocess.Popen(list(map(str, arguments)), stdout=output, stderr=output, **options)

    @property
    def output(self):
        return self._log.read_text()

    def stop(self):
        self.child.terminate()
        try:
            return self.child.wait(PATIENCE_SECONDS)
        finally:
            self.kill()

    def kill(self):
        self.child.kill()
        self.child.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
