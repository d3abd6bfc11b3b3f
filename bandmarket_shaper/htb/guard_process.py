"""The program that `guard` starts: `guard_process.py TC SECONDS`. It uses only the standard library, to stay small.

Each line of its input is a JSON list of tc commands, which replace those that it holds, or is empty, as a sign of life.
It runs the commands when its input ends, and when that has been silent for SECONDS.
"""

import json
import os
import select
import signal
import subprocess
import sys

# What systemd, its watchdog or a terminal sends to all of a service's processes. tc inherits the ignoring.
_IGNORED = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGABRT)


def _restore(tc: str, commands: list[str]) -> None:
    if commands:  # -force: a class that has gone must not keep the others from being restored
        subprocess.run([tc, "-force", "-batch", "-"], input="".join(f"{line}\n" for line in commands), text=True)


def main(tc: str, silence_seconds: float) -> None:
    for number in _IGNORED:
        signal.signal(number, signal.SIG_IGN)
    os.write(sys.stdout.fileno(), b"\n")  # ready
    commands: list[str] = []
    unfinished = b""
    while True:
        if not select.select([sys.stdin], [], [], silence_seconds)[0]:
            _restore(tc, commands)
        received = os.read(sys.stdin.fileno(), 1 << 20)  # after a silence, this waits for as long as that lasts
        if not received:
            _restore(tc, commands)
            return
        *lines, unfinished = (unfinished + received).split(b"\n")
        for line in filter(None, lines):
            commands = json.loads(line)


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
