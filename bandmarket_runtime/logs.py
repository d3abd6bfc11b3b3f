"""Logs go to standard error, one line a record: plain text, or JSON for a collector."""

import json
import logging
import sys
from datetime import UTC, datetime

_OURS = (
    "bandmarket", "bandmarket_protocol", "bandmarket_runtime", "bandmarket_shaper", "controller", "forecasting",
    "tenant_agent",
)  # fmt: skip


def configure(*, as_json: bool = False, level: int = logging.INFO) -> None:
    """Our packages log from `level` up, and libraries only their errors."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonLines() if as_json else _TextLines())
    logging.basicConfig(level=logging.ERROR, handlers=[handler], force=True)
    for package in _OURS:
        logging.getLogger(package).setLevel(level)


class Outage:
    """Logs once when something starts failing and once when it works again.

    Call `failed` or `worked` after every try. `reason` is the latest failure, or None while all is well.
    """

    def __init__(self, log: logging.Logger, subject: str) -> None:
        self._log = log
        self._subject = subject
        self.reason: str | None = None

    def failed(self, reason: object) -> None:
        if self.reason is None:
            self._log.warning("%s is failing: %s", self._subject, reason)
        self.reason = str(reason)

    def worked(self) -> None:
        if self.reason is not None:
            self._log.info("%s works again", self._subject)
        self.reason = None


def _time(record: logging.LogRecord) -> str:
    return datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


class _TextLines(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        return f"{_time(record)} {record.levelname:<7} {' '.join(record.message.splitlines())}"


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {"time": _time(record), "level": record.levelname.lower(), "message": record.getMessage()}
        line |= getattr(record, "fields", {})  # from `extra={"fields": ...}`
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)
