"""Makes sure that the committed rates come back, even if the controller is killed or freezes during a probe."""

import contextlib
import json
import subprocess
import sys
from collections.abc import Sequence

from bandmarket_runtime.errors import UserError
from bandmarket_shaper.htb import guard_process, kernel


class Guard:
    """Owns a `guard_process`, which starts when there is first something to restore. Only the shaper calls it."""

    def __init__(self, silence_seconds: float) -> None:
        self.silence_seconds = silence_seconds
        self._child: subprocess.Popen[bytes] | None = None
        self._held: Sequence[str] = ()

    @property
    def pipe(self) -> list[int]:
        """For tc to inherit. A tc that outlives the controller then ends before the guard starts to undo its work."""
        return [self._child.stdin.fileno()] if self._child and self._child.stdin else []

    def hold(self, commands: Sequence[str]) -> None:
        """Have these run unless this is called again within `silence_seconds`."""
        if self._child and self._child.poll() is not None:
            self._close()
        if not self._child:
            if not commands:
                self._held = ()
                return
            self._child, self._held = self._start(), ()
        news = b"" if commands == self._held else json.dumps(commands).encode()
        self._held = commands
        assert self._child.stdin
        self._child.stdin.write(news + b"\n")
        self._child.stdin.flush()

    def restore(self) -> None:
        """Have the commands run now, and the process end."""
        try:
            self.hold(self._held)  # in a new process, if someone has killed the last
        finally:
            self._held = ()
            self._close()

    def _start(self) -> subprocess.Popen[bytes]:
        arguments = [sys.executable, "-I", "-S", guard_process.__file__, kernel.tc(), str(self.silence_seconds)]
        child = subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True)
        assert child.stdout
        if not child.stdout.read(1):
            child.communicate()
            raise UserError(f"the process that guards the committed rates ended with status {child.returncode}")
        return child

    def _close(self) -> None:
        child, self._child = self._child, None
        if child:
            with contextlib.suppress(BrokenPipeError), child:  # closes the pipes, and waits
                pass
