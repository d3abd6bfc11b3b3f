"""The error that a command prints as one message, without a traceback."""

from typing import NoReturn


class UserError(Exception):
    """Something the user can mend. The message names the cause and the place."""


class ContentError(ValueError):
    """A file cannot be read as what it should be. Whoever opened it adds the file's name to the message."""


def raise_first(group: ExceptionGroup[Exception]) -> NoReturn:
    """Of what a task group raises, the first error is the cause, and callers catch it by its own type."""
    first = group.exceptions[0]
    if isinstance(first, ExceptionGroup):
        raise_first(first)
    raise first from first.__cause__
