import json

import pytest

from bandmarket.traces import Hints, read_trace


@pytest.fixture
def read(tmp_path):
    """Read text, bytes or a JSON document as a file, with hints."""

    def read(content, **hints):
        content = content if isinstance(content, str | bytes) else json.dumps(content)
        path = tmp_path / "traffic.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(path, Hints(**hints))

    return read
