"""The JSON that the webhook and the command get: a reservation exactly as it was when it was committed.

A hook may be told of a period many times, under one idempotency key. By then the reservation may have been read back
from the ledger, scored against demand, renamed, or taken over by a later version. None of that may show here.
"""

import dataclasses
from typing import Any

import msgspec

from controller.model.reservation import Reservation

_SCORES = ("realised_mbps", "undelivered_mbps", "short_tenants")
# A field that is added to the JSON must likewise be left out for the periods that were committed before it.
_NOT_IN_SCHEMA_0001 = ("undelivered_mbps", "short_tenants", "unit_cost", "currency")
_SINCE_SCHEMA_0007 = ("online_tenants", "heard_tenants", "heard_share")
_NUMBERS = (
    "reserved_mbps", "unpooled_mbps", "forecast_mbps", "theta", "gap", "round_seconds", "scarcity_price", "unit_cost",
    "heard_share", "capacity_mbps",
)  # fmt: skip


def hook_body(reservation: Reservation) -> bytes:
    committed = dataclasses.replace(reservation, tenants=reservation.ids_at_commit or reservation.tenants)
    document: dict[str, Any] = committed.to_json() | dict.fromkeys(_SCORES)
    for link in document["links"]:
        link["realised_mbps"] = None
    for figures in (document, *document["links"]):
        for name in _NUMBERS:
            if figures.get(name) is not None:
                figures[name] += 0.0  # the ledger gives back 0.0 for both 0 and -0.0
    if reservation.from_schema_0001:
        for name in _NOT_IN_SCHEMA_0001:
            del document[name]
    if reservation.summary.heard_share is None:
        for name in _SINCE_SCHEMA_0007:
            del document[name]
    if reservation.before_schema_0009:
        del document["links"]
    return msgspec.json.encode(document)
