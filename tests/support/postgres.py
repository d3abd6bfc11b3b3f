"""A real PostgreSQL server on loopback, in a folder of its own."""

import contextlib
import os
import pwd
import secrets
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psycopg
import pytest

from tests.support.machine import PATIENCE_SECONDS, Process, free_port, program, wait_for


def postgres_program(name):
    """Debian keeps the server's programs off the PATH."""
    server = program("initdb", *sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True))
    return Path(server).resolve().with_name(name)


class Postgres:
    def __init__(self, folder):
        self.port = free_port()
        self.password = secrets.token_hex(8)
        self._folder = folder
        self._options = {"cwd": folder} | unprivileged(folder)
        (folder / "password").write_text(self.password)
        (folder / "password").chmod(0o644)
        settings = ["--username=bandmarket", "--pwfile=password", "--auth=scram-sha-256", "--no-locale", "-E", "UTF8"]
        subprocess.run(
            [postgres_program("initdb"), "--no-sync", *settings, "data"],
            check=True,
            stdout=subprocess.DEVNULL,
            **self._options,
        )

    def start(self):
        settings = ["-D", "data", "-h", "127.0.0.1", "-p", self.port, "-k", "", "--fsync=off"]
        self._process = Process(self._folder / "log", postgres_program("postgres"), *settings, **self._options)
        wait_for(lambda: self._ready() or self._process.child.poll())
        assert self._process.child.poll() is None, self._process.output
        return self

    def stop(self, *_):
        self._process.child.send_signal(signal.SIGINT)  # SIGTERM would wait for the clients to leave
        self._process.child.wait(PATIENCE_SECONDS)

    __enter__, __exit__ = start, stop

    @contextlib.contextmanager
    def away(self):
        self.stop()
        try:
            yield
        finally:
            self.start()

    def new_database(self):
        """The URL of an empty one."""
        name = f"ledger_{secrets.token_hex(4)}"
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self._url(name)

    def _url(self, database):
        return f"postgresql://bandmarket:{self.password}@127.0.0.1:{self.port}/{database}"

    def _ready(self):
        try:
            psycopg.connect(self._url("postgres")).close()
        except psycopg.OperationalError:
            return False
        return True


@contextlib.contextmanager
def running_postgres():
    """Not under pytest's temporary folder, which another user cannot enter."""
    with tempfile.TemporaryDirectory(prefix="bandmarket-postgres-") as folder, Postgres(Path(folder)) as server:
        yield server


def unprivileged(folder):
    """PostgreSQL refuses to run as root. Hands over the folder, and returns the options for Popen."""
    if os.geteuid():
        return {}
    try:
        user = pwd.getpwnam("postgres")
    except KeyError:
        pytest.skip("as root, needs the user postgres")
    shutil.chown(folder, user.pw_uid, user.pw_gid)
    return {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
