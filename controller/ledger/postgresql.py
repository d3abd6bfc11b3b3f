"""Connections to PostgreSQL that follow a failover, and never wait for ever on a server that does nothing.

TCP's keepalives find a machine that has died, but the kernel of a frozen server answers them. A plain time limit would
end a long migration too. So when a connection has been silent for a while, a second one asks whether the server that
the URL leads to *now* is working on a statement. If it is not, or does not answer, the first is dropped.
"""

import selectors
from collections.abc import Callable, Generator
from typing import Any, TypeVar

import psycopg
import sqlalchemy as sa

from bandmarket_runtime.errors import UserError

SILENCE_SECONDS = 2.0

_DEFAULTS = {
    "connect_timeout": 5,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 15_000,
}

# Any long statement of this user counts, since behind a pooler a client does not know which process serves it.
_AT_WORK = """
    SELECT EXISTS (
        SELECT FROM pg_stat_activity
        WHERE usename = session_user AND datname = current_database() AND pid <> pg_backend_pid()
            AND state = 'active' AND xact_start < clock_timestamp() - make_interval(secs => %s)
    )
"""

T = TypeVar("T")


def create_engine(url: sa.URL, password: Callable[[], str | None], *, primary: bool) -> sa.Engine:
    """With `primary`, a server that can only read is passed over. `password` is asked for each new connection."""
    engine = sa.create_engine(
        url.set(drivername="postgresql+psycopg"), pool_pre_ping=True, isolation_level="READ COMMITTED"
    )
    defaults = _DEFAULTS | ({"target_session_attrs": "read-write"} if primary else {})
    connector = _Connector(defaults, password)
    sa.event.listen(engine, "do_connect", lambda _dialect, _record, _args, options: connector.connect(options))
    sa.event.listen(engine, "handle_error", _drop_pool_if_demoted)
    return engine


def _drop_pool_if_demoted(context: sa.engine.ExceptionContext) -> None:
    if isinstance(context.original_exception, psycopg.errors.ReadOnlySqlTransaction):
        context.is_disconnect = True


class _SilenceError(psycopg.OperationalError):
    """The server neither answers nor works."""


class _Connection(psycopg.Connection[Any]):
    """psycopg does all its waiting in `wait`, so this covers statements, commits, rollbacks and the pool's ping."""

    server_at_work: Callable[[], bool] | None = None

    def wait(self, gen: Generator[Any, Any, T], *args: Any, **kwargs: Any) -> T:
        try:
            return super().wait(self._watched(gen), *args, **kwargs)
        except _SilenceError:
            self.close()  # SQLAlchemy then drops the rest of the pool too
            raise

    def _watched(self, steps: Generator[Any, Any, T]) -> Generator[Any, Any, T]:
        """`steps` yields the events that it needs of the socket. psycopg gets to wait for them once they are there."""
        try:
            wanted = next(steps)
            while True:
                self._await_socket(wanted)
                wanted = steps.send((yield wanted))
        except StopIteration as finished:
            result: T = finished.value
            return result

    def _await_socket(self, events: int) -> None:
        with selectors.PollSelector() as selector:
            selector.register(self.pgconn.socket, events)
            while not selector.select(SILENCE_SECONDS):
                at_work = self.server_at_work is not None and self.server_at_work()
                if not (at_work or selector.select(0)):  # the answer may have come meanwhile
                    raise _SilenceError("the server has stopped answering")


class _Connector:
    """Makes connections. Of several hosts it tries the last good one first, since a frozen one costs a timeout."""

    def __init__(self, defaults: dict[str, Any], password: Callable[[], str | None]) -> None:
        self._defaults = defaults
        self._password = password
        self._last_good = ("", "")

    def connect(self, options: dict[str, Any]) -> _Connection:
        options = self._defaults | options
        connection = self._open(options)
        connection.server_at_work = lambda: self._at_work(options)
        return connection

    def _open(self, options: dict[str, Any]) -> _Connection:
        if password := self._password():
            options = options | {"password": password}
        # A prepared statement belongs to a session, and a pooler in transaction mode hands out another each time.
        connection = _Connection.connect(prepare_threshold=None, **self._last_good_first(options))
        self._last_good = connection.info.host, connection.pgconn.port.decode() or "5432"
        return connection

    def _last_good_first(self, options: dict[str, Any]) -> dict[str, Any]:
        hosts, ports = (str(options.get(key, "")).split(",") for key in ("host", "port"))
        if len(ports) == 1:
            ports *= len(hosts)
        if len(hosts) == 1 or len(hosts) != len(ports) or "hostaddr" in options:
            return options
        servers = sorted(zip(hosts, ports, strict=True), key=lambda at: (at[0], at[1] or "5432") != self._last_good)
        return options | {"host": ",".join(host for host, _ in servers), "port": ",".join(port for _, port in servers)}

    def _at_work(self, options: dict[str, Any]) -> bool:
        try:
            with self._open(options | {"autocommit": True}) as connection:
                return connection.execute(_AT_WORK, [SILENCE_SECONDS / 2]).fetchone() == (True,)
        except (psycopg.Error, UserError):
            return False
