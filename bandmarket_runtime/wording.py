"""Users' text inside our messages."""

from collections.abc import Sequence


def quoted(text: str) -> str:
    """Text from a file, short and safe to print."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(texts: Sequence[str], most: int = 12) -> str:
    return ", ".join(map(quoted, texts[:most])) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")
