"""The folder of a recorded release: its recordings, and the inputs that they were made from."""

import contextlib
import json
import re
import string
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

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

    def pool_file(self, folder, *, broker_url=None, **values):
        port = free_port()
        broker = f'url = "{broker_url}"' if broker_url else 'listen = "127.0.0.1:0"'
        usual = {"ledger": "sqlite:///ledger.db", "method": "ladder", "history": "28d", "capacity": 5000, "extra": ""}
        path = self.fill("pool.toml", folder, broker=broker, port=port, **usual | values)
        return PoolFile(path, f"http://127.0.0.1:{port}")


@contextlib.asynccontextmanager
async def pool_at(now, pool_file):
    """A running controller whose clock starts at `now`."""
    async with contextlib.AsyncExitStack() as stack:
        pool = Pool(stack)
        pool.now = now
        yield await pool.start(pool_file.path)


RELEASES = [Release(path) for path in sorted(HERE.iterdir()) if re.fullmatch(r"[0-9a-f]{7,40}", path.name)]

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.folder.name)
