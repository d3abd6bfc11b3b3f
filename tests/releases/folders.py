"""The folder of a recorded release: its recordings, and the inputs that they were made from."""

import contextlib
import json
import re
import string
import sys
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from unittest import mock

import pytest

from tests.support.machine import free_port
from tests.support.pools import Pool

HERE = Path(__file__).parent
START = datetime(2025, 3, 4, 0, 5, tzinfo=UTC)
"""Where the controller's clock starts: just after the end of the traffic."""


@dataclass(frozen=True)
class PoolFile:
    """A controller's configuration file, and where that controller serves HTTP."""

    path: Path
    url: str


@dataclass(frozen=True)
class Release:
    folder: Path

    @property
    def inputs(self):
        return self.folder / "inputs"

    def read(self, name):
        return json.loads((self.folder / f"{name}.json").read_text())

    def write(self, name, recording):
        (self.folder / f"{name}.json").write_text(json.dumps(recording, indent=1, allow_nan=False) + "\n")

    def fill(self, name, folder, **values):
        """Copy an input into `folder`, with these values for its $placeholders."""
        (folder / name).write_text(string.Template((self.inputs / name).read_text()).substitute(values))
        return folder / name

    def pool_file(self, folder, name="pool", *, broker_url=None, **values):
        port = free_port()
        broker = f'url = "{broker_url}"' if broker_url else 'listen = "127.0.0.1:0"'
        usual = {"ledger": "sqlite:///ledger.db", "method": "ladder", "history": "28d", "capacity": 5000, "extra": ""}
        path = self.fill(f"{name}.toml", folder, broker=broker, port=port, **usual | values)
        return PoolFile(path, f"http://127.0.0.1:{port}")


@contextlib.asynccontextmanager
async def pool_at(now, pool_file):
    """A running controller whose clock starts at `now`."""
    async with contextlib.AsyncExitStack() as stack:
        pool = Pool(stack)
        pool.now = now
        yield await pool.start(pool_file.path)


@contextlib.contextmanager
def stopped_clock(now):
    """For commands that run in this process, which take no clock: `datetime.now` gives `now` in our modules."""

    class LikeDatetime(type):
        def __instancecheck__(cls, instance):
            return isinstance(instance, datetime)

    class Stopped(datetime, metaclass=LikeDatetime):
        def __new__(cls, *arguments, **keywords):
            return datetime(*arguments, **keywords)  # noqa: DTZ001 (a plain one, since msgspec encodes no subclass)

        @classmethod
        def now(cls, tz=None):
            return now.astimezone(tz)

    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if (
                name.startswith(("bandmarket", "controller", "tenant_agent"))
                and vars(module).get("datetime") is datetime
            ):
                stack.enter_context(mock.patch.object(module, "datetime", Stopped))
        yield


RELEASES = [Release(path) for path in sorted(HERE.iterdir()) if re.fullmatch(r"[0-9a-f]{7,40}", path.name)]


def _each(releases):
    return pytest.mark.parametrize("release", releases, ids=lambda release: release.folder.name)


each_recording = _each(RELEASES)

each_release = _each([Release(HERE / "56df473")])
"""For the tests outside this folder. They expect a ledger of schema 0001, which today's code has to migrate."""
