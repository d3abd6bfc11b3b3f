"""SIGHUP asks a daemon to read its configuration again.

A signal has no answer, so under systemd the daemon writes how each reload ended into its RuntimeDirectory. The unit's
ExecReload calls `request_reload`, which sends the signal and waits for that.
"""

import asyncio
import contextlib
import json
import logging
import os
import signal
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TypeVar

from bandmarket_runtime import systemd
from bandmarket_runtime.errors import UserError

_ANSWER_SECONDS = 80.0  # systemd gives up on ExecReload after 90

T = TypeVar("T")

log = logging.getLogger(__name__)


class Hangups:
    """Catches SIGHUP, and keeps it until `handle` is called.

    A daemon makes one before anything slow, since until then the signal ends the process.
    """

    def __init__(self) -> None:
        self._received = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._received.set)

    async def handle(self, reload: Callable[[], Awaitable[T]]) -> T | None:
        """Wait for the next signal, and reload. Returns None if `reload` refuses the file by raising UserError."""
        await self._received.wait()
        self._received.clear()
        began, result, refusal = time.monotonic(), None, None
        systemd.notify("RELOADING=1")
        try:
            result = await reload()
        except UserError as error:
            refusal = str(error)
        systemd.notify("READY=1")
        _write_outcome(began, refusal)
        return result


def request_reload(pid: int) -> None:
    """Have that daemon reload, and raise UserError unless it takes up its file."""
    path = _outcome_file()
    if path is None:
        raise UserError("this is for ExecReload in a systemd unit with a RuntimeDirectory; elsewhere, send SIGHUP")
    asked = time.monotonic()  # the same clock in every process
    try:
        os.kill(pid, signal.SIGHUP)
    except OSError as error:
        raise UserError(f"cannot signal the process {pid}: {error.strerror}") from None
    while time.monotonic() < asked + _ANSWER_SECONDS:
        with contextlib.suppress(FileNotFoundError, ValueError):  # not written yet, or only in part
            outcome = json.loads(path.read_text())
            if outcome["began"] >= asked:  # an earlier reload may have read an earlier file
                if outcome["refusal"]:
                    raise UserError(f"the running configuration stays in force: {outcome['refusal']}")
                return
        time.sleep(0.05)
    raise UserError(f"the process {pid} has not reloaded within {_ANSWER_SECONDS:g} s; its log says when it does")


def _outcome_file() -> Path | None:
    folders = os.environ.get("RUNTIME_DIRECTORY")
    return Path(folders.split(":")[0], ".last-reload") if folders else None


def _write_outcome(began: float, refusal: str | None) -> None:
    path = _outcome_file()
    if path is None:
        return
    try:
        path.touch(mode=0o600)  # a refusal may quote the configuration
        path.write_text(json.dumps({"began": began, "refusal": refusal}))
    except OSError as error:
        log.warning("cannot tell systemd how the reload ended: %s: %s", path, error.strerror)
