"""Acting as a second, real user, for whom permissions count as they do not for root."""

import contextlib
import os
import tempfile
from pathlib import Path

import pytest

OTHER_USER = 61234  # in the range of systemd's dynamic users


@contextlib.contextmanager
def open_folder():
    """Not under pytest's temporary folder, which another user cannot enter."""
    if os.geteuid():
        pytest.skip("needs root, to act as a second user")
    with tempfile.TemporaryDirectory(prefix="bandmarket-users-") as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)


@contextlib.contextmanager
def as_other_user():
    """The whole process, so first import what the block needs: that user may be unable to read the source."""
    os.setresuid(OTHER_USER, OTHER_USER, 0)
    try:
        yield
    finally:
        os.setresuid(0, 0, 0)
