"""Hand each reservation, as JSON, to a web server or a command. The webhook follows Standard Webhooks.

A hook may be told of a period many times, under one idempotency key. By then the reservation may have been read back
from the ledger, scored against demand, renamed, or taken over by a later version. None of that may show, so
`hook_body` gives it exactly as it was when it was committed.
"""

import asyncio
import base64
import contextlib
import dataclasses
import hmac
import io
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any

import msgspec

from bandmarket_runtime.config import Duration, Section
from bandmarket_runtime.endpoints import read_secret
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.hooks import Command, run_hook
from controller.enforcement.runner import RetryLaterError
from controller.model.period import to_ms
from controller.model.reservation import PLAN_FIELDS, Reservation
from controller.remote import Remote

_STANDARD_PREFIX = "whsec_"
_LONGEST_PAUSE_SECONDS = 300.0  # that Retry-After can ask for

_SCORES = ("realised_mbps", "undelivered_mbps", "short_tenants")
# A field that is added to the JSON must likewise be left out for the periods that were committed before it.
_NOT_IN_SCHEMA_0001 = ("undelivered_mbps", "short_tenants", "unit_cost", "currency")
_SINCE_SCHEMA_0007 = ("online_tenants", "heard_tenants", "heard_share")
_NUMBERS = (
    "reserved_mbps", "unpooled_mbps", "forecast_mbps", "theta", "gap", "round_seconds", "scarcity_price", "unit_cost",
    "heard_share", "capacity_mbps",
)  # fmt: skip


class Webhook(Remote, frozen=True, kw_only=True):
    secret_file: Path | None = None
    secret_env: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.secret_file or self.secret_env):
            raise ValueError("needs secret_file or secret_env, to sign with")

    def has_standard_secret(self) -> bool:
        return self._secret().startswith(_STANDARD_PREFIX)

    def key(self) -> bytes:
        secret = self._secret()
        if not secret.startswith(_STANDARD_PREFIX):
            return secret.encode()
        with contextlib.suppress(ValueError):
            if key := base64.b64decode(secret.removeprefix(_STANDARD_PREFIX), validate=True):
                return key
        raise UserError("enforce.webhook.secret: what follows whsec_ must be base64, and not empty")

    def _secret(self) -> str:
        return read_secret("enforce.webhook.secret", self.secret_file, self.secret_env) or ""

    async def apply(self, reservation: Reservation) -> None:
        body = await _as_json(reservation)
        name, sent = f"{reservation.summary.pool}-{to_ms(reservation.summary.period.start)}", str(int(time.time()))
        signature = hmac.digest(self.key(), f"{name}.{sent}.".encode() + body, "sha256")
        headers = {
            "Content-Type": "application/json",
            "Idempotency-Key": name,
            "Bandmarket-Fence": str(reservation.summary.fence),
            "Webhook-Id": name,
            "Webhook-Timestamp": sent,
            "Webhook-Signature": f"v1,{base64.b64encode(signature).decode()}",
        }
        reply_headers: dict[str, str] = {}
        status, _ = await self.post("enforce.webhook", "", io.BytesIO(body), headers, reply_headers)
        if not 200 <= status < 300:
            raise RetryLaterError(f"{self.origin} answered {status}", _pause_asked_for(reply_headers))


class CommandHook(Section, frozen=True):
    run: Command
    timeout: Duration = Duration(seconds=30)

    async def apply(self, reservation: Reservation) -> None:
        await run_hook(self.run, self.timeout.total_seconds(), await _as_json(reservation))


async def _as_json(reservation: Reservation) -> bytes:
    return await asyncio.to_thread(hook_body, reservation)


def _pause_asked_for(headers: Mapping[str, str]) -> float:
    """Retry-After in seconds, or 0. A date is counted from the reply's own Date, since the two clocks may differ."""
    text = headers.get("retry-after", "").strip()
    seconds = 0.0
    if text.isascii() and text.isdigit():
        seconds = float(text)
    elif until := _http_date(text):
        seconds = (until - (_http_date(headers.get("date", "")) or datetime.now(UTC))).total_seconds()
    return min(max(seconds, 0), _LONGEST_PAUSE_SECONDS)


def _http_date(text: str) -> datetime | None:
    try:
        date = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return date if date.tzinfo else date.replace(tzinfo=UTC)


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
    if reservation.plans is None:
        for tenant in document["tenants"]:
            for name in PLAN_FIELDS:
                del tenant[name]
    return msgspec.json.encode(document)
