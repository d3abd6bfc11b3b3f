"""Hand each reservation, as JSON, to a web server or a command. The webhook follows Standard Webhooks."""

import asyncio
import base64
import binascii
import hmac
import io
import time
from pathlib import Path

import msgspec

from bandmarket_runtime.config import Section
from bandmarket_runtime.credentials import read_secret
from bandmarket_runtime.durations import Duration
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.hooks import Command, run_hook
from controller.model.period import to_ms
from controller.model.reservation import Reservation
from controller.remote import Remote


class Webhook(Remote, frozen=True, kw_only=True):
    secret_file: Path | None = None
    secret_env: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.secret_file or self.secret_env):
            raise ValueError("needs secret_file or secret_env, to sign with")

    def key(self) -> bytes:
        secret = read_secret("enforce.webhook.secret", self.secret_file, self.secret_env) or ""
        try:
            return base64.b64decode(secret[6:], validate=True) if secret.startswith("whsec_") else secret.encode()
        except binascii.Error:
            raise UserError("enforce.webhook.secret: what follows whsec_ must be base64") from None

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
        status, _ = await self.post("enforce.webhook", "", io.BytesIO(body), headers)
        if not 200 <= status < 300:
            raise UserError(f"{self.origin} answered {status}")


class CommandHook(Section, frozen=True):
    run: Command
    timeout: Duration = Duration(seconds=30)

    async def apply(self, reservation: Reservation) -> None:
        await run_hook(self.run, self.timeout.total_seconds(), await _as_json(reservation))


async def _as_json(reservation: Reservation) -> bytes:
    return await asyncio.to_thread(lambda: msgspec.json.encode(reservation.to_json()))
