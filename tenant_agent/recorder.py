"""Keeps record.py's file up to date from a thread, so that a slow or failing disk never holds up a round."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor

import msgspec

from bandmarket_protocol.messages import Grant
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.logs import Outage
from bandmarket_runtime.tasks import at_most, background
from tenant_agent.record import Record, State

_PATIENCE_SECONDS = 5.0  # with the disk, at the start and at the stop
_RETRY_SECONDS = 5.0
_UNWRITTEN_GRANTS = 200

log = logging.getLogger(__name__)


class Recorder:
    """Owns the grants that are not yet written. `AgentCore` tells it of each change, and it asks for the `state`."""

    def __init__(self, record: Record, state: Callable[[], State]) -> None:
        self._record = record
        self._state = state
        self._unwritten: deque[Grant] = deque(maxlen=_UNWRITTEN_GRANTS)
        self._changed = asyncio.Event()
        self._thread = ThreadPoolExecutor(1)  # a write carries on when it is cancelled, and must land before the next
        self._outage = Outage(log, "the record of grants (`state_file`), which `status`, `bill` and budgets use,")

    def changed(self, grant: Grant | None = None) -> None:
        if grant:
            self._unwritten.append(grant)
        self._changed.set()

    async def load(self) -> State | None:
        """What the last run left, if that can be read."""
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                return await asyncio.get_running_loop().run_in_executor(self._thread, self._record.state)
        except (UserError, TimeoutError) as error:
            self._outage.failed(str(error) or f"{self._record.path}: the disk does not answer")
            return None

    @contextlib.asynccontextmanager
    async def writing(self) -> AsyncIterator[None]:
        """Write each change while the block runs, and once more when it ends."""
        self.changed()
        try:
            async with background(record=self._follow()):
                yield
        finally:
            await at_most(_PATIENCE_SECONDS, self._finish())

    async def _finish(self) -> None:
        try:
            await self._write()
        finally:
            closed = asyncio.wrap_future(self._thread.submit(self._record.close))
        await closed

    async def _follow(self) -> None:
        while True:
            await self._changed.wait()
            self._changed.clear()
            while not await self._write():  # noqa: ASYNC110
                await asyncio.sleep(_RETRY_SECONDS)

    async def _write(self) -> bool:
        grants, state = list(self._unwritten), msgspec.json.encode(self._state())
        try:
            await asyncio.get_running_loop().run_in_executor(self._thread, self._record.write, grants, state)
        except UserError as error:
            self._outage.failed(error)
            return False
        self._outage.worked()
        written = set(map(id, grants))  # more may have come meanwhile
        self._unwritten = deque((grant for grant in self._unwritten if id(grant) not in written), _UNWRITTEN_GRANTS)
        return True
