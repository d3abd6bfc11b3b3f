"""Files that hold secrets. Each appears whole, with its owner and mode already set, whatever the umask.

The content goes into a draft beside the file, which only its writer can read until it is finished. The draft is then
linked to the file's name, which fails if that exists, or is renamed over it. Mosquitto never sees half a file.
"""

import contextlib
import fcntl
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from bandmarket_runtime.errors import UserError


class Access(NamedTuple):
    """A file's mode and owner. -1 stands for whoever runs the command."""

    mode: int
    uid: int = -1
    gid: int = -1


PUBLIC = Access(0o644)
PRIVATE = Access(0o600)


def make_folder(path: Path, mode: int) -> None:
    """A folder that exists keeps its mode."""
    if path.is_dir():
        return
    try:
        path.mkdir(mode)
        path.chmod(mode)
    except OSError as error:
        raise UserError(f"cannot make the folder {path}: {error.strerror}") from None


def create(path: Path, content: bytes, access: Access) -> None:
    """Raises FileExistsError rather than overwrite."""
    with _draft(path, content, access) as draft:
        os.link(draft, path)


@contextlib.contextmanager
def replacing(path: Path, content: bytes) -> Iterator[None]:
    """Replace a file, keeping its owner and mode, once the block has succeeded.

    The new content is on the disk before the block starts, so what is likely to fail does so first.
    """
    path = path.resolve()  # a symbolic link stays one
    old = path.stat()
    with _draft(path, content, Access(old.st_mode & 0o777, old.st_uid, old.st_gid)) as draft:
        yield
        draft.replace(path)


def replace(path: Path, content: bytes) -> None:
    with replacing(path, content):
        pass


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Commands take turns, or one would write the password file without the line that another has just added."""
    # Not a lock on the folder itself, which every user can open and could hold for ever.
    try:
        descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    except OSError as error:
        raise _unwritable(folder, error) from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _draft(path: Path, content: bytes, access: Access) -> Iterator[Path]:
    """A finished file beside `path`, under a name that is gone after the block."""
    with contextlib.ExitStack() as cleanup:
        try:
            descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
            cleanup.callback(Path(name).unlink, missing_ok=True)
            with os.fdopen(descriptor, "wb") as file:
                file.write(content)
                file.flush()
                os.fchmod(descriptor, access.mode)
                os.fchown(descriptor, access.uid, access.gid)
                os.fsync(descriptor)
        except OSError as error:
            raise _unwritable(path, error) from None
        yield Path(name)


def _unwritable(path: Path, error: OSError) -> UserError:
    advice = "; run this as root" if isinstance(error, PermissionError) and os.geteuid() != 0 else ""
    return UserError(f"cannot write to {path}: {error.strerror}{advice}")
