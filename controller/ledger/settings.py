"""The `[ledger]` table of the configuration."""

import re
from datetime import timedelta
from pathlib import Path
from typing import Self

import sqlalchemy as sa
from msgspec import structs
from sqlalchemy.exc import ArgumentError

from bandmarket_runtime.config import Duration, Section
from bandmarket_runtime.endpoints import read_secret

_SQLITE = "sqlite:///"
# libpq's `h1:5432,h2:5432`, which SQLAlchemy takes only as parameters.
_SEVERAL_HOSTS = re.compile(
    r"(?P<before>[\w+]+://(?:[^:/@]*(?::[^@]*)?@)?+)(?P<hosts>[^/?@]*,[^/?@]*)(?P<after>(?:[/?].*)?)"
)
_HOST = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[^:\[\]]+))(?::(?P<port>[0-9]+))?")


class LedgerSettings(Section, frozen=True):
    url: str = "sqlite:///bandmarket.db"
    password_file: Path | None = None
    password_env: str | None = None
    takeover: Duration | None = None
    keep_demand: Duration = Duration(days=90)
    keep_reservations: Duration | None = None

    def __post_init__(self) -> None:
        try:
            url = self.server_url
        except (ArgumentError, ValueError):
            url = None
        sqlite = self.url.startswith(_SQLITE) and self.url.removeprefix(_SQLITE) not in ("", ":memory:")
        if not (sqlite or (url and url.drivername in ("postgres", "postgresql", "postgresql+psycopg"))):
            raise ValueError("url must look like sqlite:///bandmarket.db or postgresql://user@host/database")
        # The rest of a password would be taken for the host, and shown.
        misread = url and re.search(r"[?&]password=", f"{url.username}:{url.password}")
        if not sqlite and (self.url.count("@") > 1 or misread):
            raise ValueError("in the url's user name or password, write @ as %40")
        if self.takeover is not None and self.takeover < timedelta(seconds=1):
            raise ValueError("takeover must be at least 1s")

    def __str__(self) -> str:
        """For messages: never with a password."""
        if self.file:
            return str(self.file)
        url = self.server_url
        if several := _SEVERAL_HOSTS.fullmatch(self.url):
            user = f"{url.username}@" if url.username else ""
            return f"postgresql://{user}{several['hosts']}/{url.database or ''}"
        return sa.URL.create("postgresql", url.username, None, url.host, url.port, url.database).render_as_string()

    __repr__ = __str__

    @property
    def file(self) -> Path | None:
        """None for PostgreSQL."""
        return Path(self.url.removeprefix(_SQLITE)) if self.url.startswith(_SQLITE) else None

    @property
    def server_url(self) -> sa.URL:
        """For PostgreSQL. It may hold the password."""
        several = _SEVERAL_HOSTS.fullmatch(self.url)
        if several is None:
            return sa.make_url(self.url)
        hosts, ports = [], []
        for entry in several["hosts"].split(","):
            if (server := _HOST.fullmatch(entry)) is None:
                raise ValueError("not a list of hosts")
            hosts.append(server["ipv6"] or server["name"])
            ports.append(server["port"] or "")
        url = sa.make_url(several["before"] + several["after"])
        return url.update_query_dict({"host": ",".join(hosts)} | ({"port": ",".join(ports)} if any(ports) else {}))

    def beside(self, config_file: Path) -> Self:
        """A relative SQLite path starts at the configuration file's folder."""
        return structs.replace(self, url=f"{_SQLITE}{config_file.absolute().parent / self.file}") if self.file else self

    def password(self) -> str | None:
        return read_secret("ledger.password", self.password_file, self.password_env)

    def takeover_seconds(self, period: timedelta) -> float:
        return self.takeover.total_seconds() if self.takeover else min(max(period.total_seconds() / 2, 1), 10)
