"""The messages as JSON Schemas. `python -m bandmarket_protocol.schemas docs/schemas` writes them anew."""

import json
import sys
from pathlib import Path

import msgspec

from bandmarket_protocol.messages import BookingAnswer, BookingRequest, Grant, Presence, Quote, Reply, Usage


def schemas() -> dict[str, str]:
    """By file name."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {
        f"{kind.__name__.lower()}.json": json.dumps(dialect | msgspec.json.schema(kind), indent=2) + "\n"
        for kind in (Presence, Quote, Reply, Grant, Usage, BookingRequest, BookingAnswer)
    }


if __name__ == "__main__":
    for name, text in schemas().items():
        Path(sys.argv[1], name).write_text(text)
