"""Follows a tutorial as its reader does: types each `sh` block into one shell, and compares the `text` block under it.

The one block that is not run is the install with pip. In its place, the clone gets a `.venv` that leads to the
programs under test. The shell has a network and a table of processes of its own, so tutorials can use fixed ports
side by side, and nothing that they start outlives the test.
"""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.support.machine import ROOT, SCRIPTS, Process, program, wait_for
from tests.support.manual import FENCED, page

NUMBER = r"\d+(?:[,.]\d+)*"
STEP_DONE = "=== the step is done ==="


class Step(NamedTuple):
    commands: str
    shown: str = ""


def steps_of(name):
    steps = []
    for language, text in FENCED.findall(page(name)):
        if language == "sh":
            steps.append(Step(text))
        else:
            assert language == "text", f"a block in {language!r} would be neither run nor compared"
            assert not steps[-1].shown
            steps[-1] = steps[-1]._replace(shown=text)
    install, *rest = steps
    assert "pip install" in install.commands
    return rest


def missing_line(shown, output, varying):
    """The first line of `shown` that `output` lacks, in that order; None if it has all.

    `...` stands for anything. A match of the pattern `varying` stands for any other match of it.
    """
    return next((line for line, found in _matches(shown, output, varying) if not found), None)


def figures(shown, output):
    """The numbers in `shown`, and those that `output` has in their places."""
    printed = [number for _, found in _matches(shown, output, NUMBER) for number in found.groups()]
    return [[float(number.replace(",", "")) for number in each] for each in (re.findall(NUMBER, shown), printed)]


def _matches(shown, output, varying):
    printed = (" ".join(line.split()) for line in output.splitlines())
    for line in shown.splitlines():
        if line != "...":
            pieces = " ".join(line.split()).split("...")
            pattern = ".*".join(f"({varying})".join(map(re.escape, re.split(varying, piece))) for piece in pieces)
            yield line, next(filter(None, (re.fullmatch(pattern, each) for each in printed)), None)


def table(output):
    """The rows of a name and numbers, as {name: numbers}."""
    rows = re.findall(rf"(?m)^([a-z ]+?)((?: +{NUMBER})+)$", output)
    return {name: [float(cell.replace(",", "")) for cell in cells.split()] for name, cells in rows}


class Reader:
    """Owns the steps that are left. A test takes them in the page's order, and can look around between two."""

    def __init__(self, steps, shell, clone, temporary):
        self.steps, self._shell, self.clone, self._temporary = steps, shell, clone, temporary

    @property
    def work(self):
        """The folder that the page made with mktemp, or None."""
        return next(self._temporary.glob("tmp.*"), None)

    def shown(self, commands):
        """What the page shows under the next step that contains these commands."""
        return next(step.shown for step in self.steps if commands in step.commands)

    def follow(self, until, varying=NUMBER):
        """Take the steps up to the one whose commands contain `until`, and return what that one printed.

        In that step, only the matches of `varying` may differ from the page. In the steps before it, any number may.
        """
        while True:
            step = self.steps.pop(0)
            wanted = until in step.commands
            output = self.type(step.commands)
            missing = missing_line(step.shown, output, varying if wanted else NUMBER)
            assert missing is None, f"{step.commands}\nshould print\n{missing}\nbut printed\n{output}"
            if wanted:
                return output

    def type(self, commands):
        start = len(self._shell.output)
        self._shell.child.stdin.write(f"{commands}\necho {STEP_DONE}\n".encode())
        self._shell.child.stdin.flush()
        try:
            wait_for(lambda: STEP_DONE in self._shell.output[start:] or self._shell.child.poll() is not None)
        finally:
            output = self._shell.output[start:]
            print(commands.rstrip(), output.removesuffix(f"{STEP_DONE}\n"), sep="\n")
        assert STEP_DONE in output, f"{commands}\nfailed:\n{output}"
        return output.partition(STEP_DONE)[0]

    def processes_left(self):
        """Besides the shell itself."""
        return self.type('for each in /proc/[0-9]*; do [[ $each == /proc/$$ ]] || cat "$each/comm"; done').split()

    def print_logs(self):
        for log in self._temporary.rglob("*.log"):
            print(f"--- {log.name}\n{log.read_text()}")


@contextlib.contextmanager
def reading(name, tmp_path, *unshare_options):
    isolated = [program("unshare"), *unshare_options, "--net", "--pid", "--mount-proc", "--kill-child"]
    if subprocess.run([*isolated, "true"], capture_output=True).returncode:
        pytest.skip("needs the right to make namespaces with unshare")
    ip = program("ip")

    clone = tmp_path / "clone"
    (clone / ".venv/bin").mkdir(parents=True)
    (clone / ".venv/bin/activate").write_text(f"PATH={shlex.quote(str(SCRIPTS))}:$PATH\n")
    shutil.copytree(ROOT / "examples", clone / "examples")

    # Not under tmp_path, which Mosquitto's user cannot reach.
    with tempfile.TemporaryDirectory(prefix="bandmarket-tutorial-") as temporary:
        Path(temporary).chmod(0o755)
        # With SHELLOPTS, a command that fails also ends a shell that the page starts inside this one.
        settings = {"TMPDIR": temporary, "PATH": f"{os.environ['PATH']}:/usr/sbin", "SHELLOPTS": "errexit"}
        options = {"cwd": clone, "env": os.environ | settings, "stdin": subprocess.PIPE}
        shell = Process(tmp_path / "shell.log", *isolated, program("bash"), **options)
        reader = Reader(steps_of(name), shell, clone, Path(temporary))
        try:
            reader.type(f"{ip} link set lo up")
            yield reader
        finally:
            shell.kill()
            shell.child.stdin.close()
            reader.print_logs()
