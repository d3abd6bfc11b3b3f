"""The error that a command prints as one message, without a traceback, and how a user's text appears in it.

A message names the cause and the place. Text from a file goes in through `quoted` or `listed`, since it may be of any
length and hold anything.
"""

import difflib
from collections.abc import Iterable, Sequence

_LONGEST_COMPARED = 128  # no id is longer, and comparing long texts is slow


class UserError(Exception):
    """Something the user can mend. The message names the cause and the place."""


class ContentError(ValueError):
    """A file cannot be read as what it should be. Whoever opened it adds the file's name to the message."""


def quoted(text: str) -> str:
    """Text from a file, short and safe to print."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(texts: Sequence[str], most: int = 12) -> str:
    return ", ".join(map(quoted, texts[:most])) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def nearest(name: str, known: Iterable[str]) -> str | None:
    """For "did you mean": the known name that is most like this one in any case of letters, if one is close."""
    by_folded = {each.casefold(): each for each in sorted(known)}
    near = difflib.get_close_matches(name.casefold()[:_LONGEST_COMPARED], by_folded, n=1)
    return by_folded[near[0]] if near else None
