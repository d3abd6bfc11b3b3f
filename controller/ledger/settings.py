"""The `[ledger]` table of the configuration."""

from datetime import timedelta
from pathlib import Path
from typing import Self

import sqlalchemy as sa
from msgspec import structs
from sqlalchemy.exc import ArgumentError

from bandmarket_runtime.config import Section
from bandmarket_runtime.credentials import read_secret
from bandmarket_runtime.durations import Duration

_SQLITE = "sqlite:///"


class LedgerSettings(Section, frozen=True):
    url: str = "sqlite:///bandmarket.db"
    password_file: Path | None = None
    password_env: str | None = None
    takeover: Duration | None = None
    keep_demand: Duration = Duration(days=90)
    keep_reservations: Duration | None = None

    def __post_init__(self) -> None:
        try:
            url = sa.make_url(self.url)
        except (ArgumentError, ValueError):
            url = None
        sqlite = self.url.startswith(_SQLITE) and self.url.removeprefix(_SQLITE) not in ("", ":memory:")
        if not (sqlite or (url and url.drivername in ("postgres", "postgresql", "postgresql+psycopg"))):
            raise ValueError("url must look like sqlite:///bandmarket.db or postgresql://user@host/database")
        if not sqlite and self.url.count("@") > 1:  # the rest of a password would be taken for the host, and shown
            raise ValueError("in the url's user name or password, write @ as %40")
        if self.takeover is not None and self.takeover < timedelta(seconds=1):
            raise ValueError("takeover must be at least 1s")

    def __str__(self) -> str:
        """For messages: never with a password."""
        if self.file:
            return str(self.file)
        url = sa.make_url(self.url)
        return sa.URL.create("postgresql", url.username, None, url.host, url.port, url.database).render_as_string()

    __repr__ = __str__

    @property
    def file(self) -> Path | None:
        """None for PostgreSQL."""
        return Path(self.url.removeprefix(_SQLITE)) if self.url.startswith(_SQLITE) else None

    def beside(self, config_file: Path) -> Self:
        """A relative SQLite path starts at the configuration file's folder."""
        return structs.replace(self, url=f"{_SQLITE}{config_file.absolute().parent / self.file}") if self.file else self

    def password(self) -> str | None:
        return read_secret("ledger.password", self.password_file, self.password_env)

    def takeover_seconds(self, period: timedelta) -> float:
        return self.takeover.total_seconds() if self.takeover else min(max(period.total_seconds() / 2, 1), 10)
