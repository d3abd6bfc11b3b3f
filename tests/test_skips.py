import os
import subprocess
import sys

from tests.support.machine import ROOT
from tests.support.skips import closing_line

TESTS = """
import pytest
from tests.support.machine import program, shared

def test_nothing(): pass
def test_one(): program("no-such-program")
def test_two(): pytest.skip("needs the program promtool")
def test_data(): shared("no-such-file")
def test_root(): pytest.skip("needs root, to make network namespaces")
def test_other(): pytest.skip("needs a mount namespace")
"""


def last_line(folder):
    (folder / "test_some.py").write_text(TESTS)
    environment = {name: value for name, value in os.environ.items() if name != "CI"} | {"PYTHONPATH": str(ROOT)}
    arguments = [sys.executable, "-m", "pytest", "-p", "tests.conftest", "--quiet", "--numprocesses", "1"]
    run = subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, text=True)
    return run.stdout.splitlines()[-1]


def test_a_run_ends_with_what_it_skipped_and_how_to_get_it(tmp_path):
    assert last_line(tmp_path) == (
        "Skipped 5: 2 for want of programs (on Debian: apt-get install no-such-program prometheus);"
        " 1 for want of the real traffic in ../shared (see docs/data.md); 1 for want of root (run them as root);"
        " 1 for want of a mount namespace."
    )


def test_a_run_with_no_skip_says_so():
    assert closing_line([]) == "Nothing was skipped."
