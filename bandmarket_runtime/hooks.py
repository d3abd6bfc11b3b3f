"""Run an operator's command: without a shell, under a time limit, and leaving nothing behind."""

import asyncio
import contextlib
import errno
import os
import signal
import tempfile
from collections.abc import Sequence
from typing import IO, Annotated

from msgspec import Meta

from bandmarket_runtime.errors import UserError

Command = Annotated[tuple[str, ...], Meta(min_length=1)]

_OUTPUT_BYTES = 4096


async def run_hook(command: Sequence[str], seconds: float, feed: bytes = b"") -> str:
    """Run it with `feed` as its input, and return the start of what it printed.

    Raises UserError unless it exits with 0 in time.
    """
    with contextlib.ExitStack() as stack:
        try:
            # Files, not pipes: neither a command that ignores its input nor a child that outlives it can block us.
            source, output, errors = (stack.enter_context(tempfile.TemporaryFile(buffering=0)) for _ in range(3))
            if source.write(feed) < len(feed):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            source.seek(0)
            child = await asyncio.create_subprocess_exec(
                *command, stdin=source, stdout=output, stderr=errors, start_new_session=True
            )
        except (OSError, ValueError) as error:
            raise UserError(f"cannot run {command[0]}: {getattr(error, 'strerror', error)}") from None
        try:
            async with asyncio.timeout(seconds):
                status = await child.wait()
        except TimeoutError:
            raise UserError(f"{command[0]} did not end within {seconds:g} s") from None
        finally:
            if child.returncode is None:  # timed out or cancelled; its own session lets us end its children too
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(child.pid, signal.SIGKILL)
                await child.wait()
        if status:
            raise UserError(f"{command[0]} exited with {status}: {_start_of(errors)[:300] or 'no message'}")
        return _start_of(output)


def _start_of(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read(_OUTPUT_BYTES).decode(errors="replace").strip()
