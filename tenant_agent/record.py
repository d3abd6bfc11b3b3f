"""The agent's own record of its grants: one SQLite file with two tables.

    charges   a row for each period: what every tenant was charged, as compressed JSON, for `bill`
    state     one row: what the agent last knew, for its next start and for `status`

A `Record` is the file, and all its methods block. The commands use it directly. A running agent goes through a
`Recorder`, which writes from a thread and tries again after a failure, so that a slow or failing disk never holds up a
round.

A running agent holds a lock on a second, empty file. That keeps out other writers, and shows that it runs.
"""

import asyncio
import contextlib
import fcntl
import logging
import os
import sqlite3
import zlib
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import msgspec

from bandmarket_protocol.messages import Grant
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.logs import Outage
from bandmarket_runtime.tasks import at_most, background
from tenant_agent.spending import Books, Calendar

_FORMAT = 1
_MAX_BYTES = 256 * 2**20

_SYSTEMD_FOLDER = Path("/var/lib/bandmarket-agent")  # the StateDirectory of deploy/systemd/bandmarket-agent.service
_SCHEMA = f"""
BEGIN;
CREATE TABLE charges (period_start_ms INTEGER PRIMARY KEY, fence INTEGER NOT NULL, content BLOB NOT NULL);
CREATE TABLE state (id INTEGER PRIMARY KEY CHECK (id = 1), content BLOB NOT NULL);
PRAGMA user_version = {_FORMAT};
COMMIT;
"""

_PATIENCE_SECONDS = 5.0  # with the disk, at the start and at the stop
_RETRY_SECONDS = 5.0
_UNWRITTEN_GRANTS = 200  # kept while the disk fails; the oldest give way

log = logging.getLogger(__name__)


class Charges(msgspec.Struct, frozen=True):
    """What a bill needs of one grant."""

    calendar: Calendar
    tenants: list[str]
    charges: list[float]
    monthly_fees: list[float] | None = None


class State(msgspec.Struct, frozen=True, kw_only=True):
    agent: str
    pool: str
    connected: bool
    grants: list[Grant]
    """The few around the present."""
    books: Books


def default_path(config_file: Path, pool: str, agent: str, *, reading: bool = False) -> Path:
    """In systemd's StateDirectory, or else beside the configuration file."""
    name = f"grants-{pool}-{agent}.db"
    if folders := os.environ.get("STATE_DIRECTORY"):
        return Path(folders.split(":")[0], name)
    beside = config_file.absolute().parent / name
    # A shell is not told the service's folder. Of the two places, take the one that was written last.
    return max(beside, _SYSTEMD_FOLDER / name, key=_written_at) if reading else beside


def _written_at(path: Path) -> float:
    try:
        return path.stat().st_mtime
    except PermissionError:
        return 0  # it may be there, and trying to read it says what is wrong
    except OSError:
        return -1


class Record:
    """One agent's file. Every method raises UserError if the file cannot be used, and then leaves it as it is."""

    def __init__(self, path: Path, pool: str, agent: str, max_bytes: int = _MAX_BYTES) -> None:
        self.path = path
        self.pool = pool
        self.agent = agent
        self._max_bytes = max_bytes
        self._lock_path = Path(f"{path}.lock")
        self._lock: BinaryIO | None = None

    def state(self) -> State | None:
        """None if nothing has been recorded."""
        with self._explained():
            if not self.path.exists():
                return None
            with self._connect("rw") as database:
                return self._state(database) if self._has_tables(database) else None

    def charges(self, start: datetime, end: datetime) -> Iterator[Charges]:
        """Of the periods that start in this span, in order."""
        with self._explained():
            with self._connect("rw") as database:
                # Fetched at once, since the agent cannot write while we read.
                rows = database.execute(
                    "SELECT content FROM charges WHERE period_start_ms >= ? AND period_start_ms < ? ORDER BY rowid",
                    (_milliseconds(start), _milliseconds(end)),
                ).fetchall()
            for (content,) in rows:
                yield msgspec.json.decode(zlib.decompress(content), type=Charges)

    def in_use(self) -> bool:
        """Whether an agent is running on this record."""
        with self._explained():
            try:
                with self._lock_path.open("rb") as file:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except FileNotFoundError:
                return False
            except BlockingIOError:
                return True
            return False

    def write(self, grants: Iterable[Grant], state: bytes) -> None:
        """In one transaction. `state` is an encoded State. Of two grants for a period, the higher fence stays."""
        with self._explained():
            first_write = self._lock is None
            if first_write:
                self._take_lock()
            try:
                self._write(grants, state, check_owner=first_write)
            except BaseException:
                if first_write:
                    self.close()
                raise

    def close(self) -> None:
        if self._lock:
            self._lock.close()
            self._lock = None

    def _write(self, grants: Iterable[Grant], state: bytes, *, check_owner: bool) -> None:
        with self._connect("rwc") as database:
            if not self._has_tables(database):
                database.executescript(_SCHEMA)
            if check_owner:
                self._state(database)  # refuses another agent's file
            with database:
                database.executemany(
                    "INSERT INTO charges VALUES (?, ?, ?) ON CONFLICT (period_start_ms) DO UPDATE"
                    " SET fence = excluded.fence, content = excluded.content WHERE excluded.fence > fence",
                    map(_row, grants),
                )
                database.execute("REPLACE INTO state VALUES (1, ?)", (state,))
                self._prune(database)

    def _prune(self, database: sqlite3.Connection) -> None:
        """Drop the oldest periods until the rest fits. By size and not by age, so that no wrong clock can empty it."""
        used = "SELECT (page_count - freelist_count) * page_size"
        used += " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        oldest = "DELETE FROM charges WHERE period_start_ms = (SELECT min(period_start_ms) FROM charges)"
        while database.execute(used).fetchone()[0] > self._max_bytes:
            if not database.execute(oldest).rowcount:
                return

    def _take_lock(self) -> None:
        self._lock = self._lock_path.open("ab")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self.close()
            if isinstance(error, BlockingIOError):
                raise UserError(f"{self.path}: another agent is writing it") from None
            raise

    def _connect(self, mode: str) -> contextlib.closing[sqlite3.Connection]:
        """Readers use "rw" too, to recover from a writer's crash. SQLite falls back to reading where it must."""
        return contextlib.closing(sqlite3.connect(f"{self.path.absolute().as_uri()}?mode={mode}", uri=True, timeout=2))

    def _has_tables(self, database: sqlite3.Connection) -> bool:
        """False for a new, empty file. One that this agent must not touch is refused."""
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > _FORMAT:
            raise UserError(f"{self.path}: has format {version}, which needs a newer bandmarket-agent")
        if version == 0 and database.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise UserError(f"{self.path}: is some other database; set `state_file` to a file of its own")
        return bool(version)

    def _state(self, database: sqlite3.Connection) -> State | None:
        row = database.execute("SELECT content FROM state").fetchone()
        state = msgspec.json.decode(row[0], type=State) if row else None
        if state and (state.pool, state.agent) != (self.pool, self.agent):
            raise UserError(f"{self.path}: belongs to agent {state.agent!r} in pool {state.pool!r}")
        return state

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise UserError(f"{self.path}: {error.strerror}") from None
        except (sqlite3.Error, msgspec.DecodeError, zlib.error) as error:
            raise UserError(f"{self.path}: {error}") from None


def _row(grant: Grant) -> tuple[int, int, bytes]:
    charges = Charges(Calendar.of_grant(grant), grant.tenants, grant.charges, grant.monthly_fees)
    return _milliseconds(grant.period_start), grant.fence, zlib.compress(msgspec.json.encode(charges))


def _milliseconds(instant: datetime) -> int:
    return round(instant.timestamp() * 1000)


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
        """Even if we give up waiting for the write, the lock is released behind it."""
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
        """Returns whether it worked. The state is encoded here, since the loop goes on changing it meanwhile."""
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
