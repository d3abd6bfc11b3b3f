"""An event loop that never sleeps: when nothing is ready, its clock jumps to the next timer."""

import asyncio
from functools import partial
from types import SimpleNamespace


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self, duration_of):
        """`duration_of(job)` is how long a thread takes over it. The job runs inline, at the end of that time."""
        super().__init__()
        self._duration_of = duration_of
        self._time = 0.0
        self._selector = SimpleNamespace(select=self._skip)

    def time(self):
        return self._time

    def run_in_executor(self, _executor, job, *arguments):
        future = self.create_future()

        def finish():
            try:
                settle = partial(future.set_result, job(*arguments))
            except Exception as error:
                settle = partial(future.set_exception, error)
            if not future.cancelled():  # like a thread, the job has run even if nobody waits for it
                settle()

        self.call_later(self._duration_of(job), finish)
        return future

    def call_soon_threadsafe(self, *_, **__):
        """Only APScheduler calls this, and it reads the real clock. So the cycle's timer never fires here."""

    def _skip(self, seconds):
        assert seconds is not None, "every task waits, and no timer is set"
        self._time += seconds

    def _process_events(self, _):
        pass
