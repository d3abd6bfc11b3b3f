"""What `replay` and `compare` do for the person who waits: refuse a bad output file at once, and show their progress.

The progress bar is on standard error. It shows only on a terminal, and leaves nothing behind.
"""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from bandmarket_runtime.errors import UserError

Item = TypeVar("Item")


def check_writable(path: Path, inputs: Iterable[Path | None]) -> None:
    """Fail before the long work that an output would follow, and never write over one of the `inputs`."""
    if any(each and each.resolve() == path.resolve() for each in inputs):
        raise UserError(f"{path}: is the input; choose another name for the output")
    try:
        if path.is_dir() or not path.parent.is_dir():
            raise UserError(f"{path}: the output needs a file name in a folder that exists")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise UserError(f"{path}: cannot be written; choose another place for the output")
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from None


def track(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """Yield the items, counting each as done when the next is asked for. `total` defaults to their length."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        yield from progress.track(items, total, description=description)
