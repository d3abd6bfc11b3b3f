"""Network namespaces that a test makes and removes. tests/bandmarket_shaper/htb/conftest.py has the fixtures."""

import contextlib
import ctypes
import os
import subprocess
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support.machine import program

CLONE_NEWNET = 0x4000_0000


class Namespace:
    def __init__(self, name):
        self.name = name
        self.prefix = [program("ip"), "netns", "exec", name]

    def run(self, *arguments):
        return subprocess.run([*self.prefix, *map(str, arguments)], capture_output=True, text=True, timeout=60)

    def batch(self, tool, *lines):
        arguments = [program(tool), "-netns", self.name, "-batch", "-"]
        done = subprocess.run(arguments, input="\n".join(lines), capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def call(self, function, *arguments):
        """On a thread that has entered the namespace; so do the processes that it starts."""

        def inside():
            with Path("/run/netns", self.name).open() as file:
                assert ctypes.CDLL(None).setns(file.fileno(), CLONE_NEWNET) == 0
            return function(*arguments)

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(inside).result()


@contextlib.contextmanager
def made_namespace():
    name = f"bandmarket-{uuid.uuid4().hex[:12]}"
    if os.geteuid() or subprocess.run([program("ip"), "netns", "add", name]).returncode:
        pytest.skip("needs root, to make network namespaces")
    try:
        yield name
    finally:
        subprocess.run([program("ip"), "netns", "del", name], check=True)
