"""The names in a broker's folder and in a client's, which both commands go by. docs/broker.md lists them."""

from pathlib import Path

import tomlkit

# The systemd units load a credential of this name.
CLIENT_PASSWORD = "broker.password"
CLIENT_CA = "ca.crt"


class BrokerFolder:
    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.config = self.path / "mosquitto.conf"
        self.drop_in = self.path / "open-files.conf"
        self.acl = self.path / "acl"
        self.passwords = self.path / "passwords"
        self.cert = self.path / "tls.crt"
        self.key = self.path / "tls.key"
        self.ca = self.path / "ca.crt"
        self.ca_key = self.path / "ca.key"
        self.controller = self.path / "controller"

    @property
    def trusted_ca(self) -> Path | None:
        """None if the broker's certificate is from a CA that systems trust anyway."""
        return self.ca if self.ca.exists() else None

    def client_table(self, url: str, user: str) -> str:
        """The `[broker]` table of a file that stands beside its password and the CA's certificate."""
        keys = {"url": url, "username": user, "password_file": CLIENT_PASSWORD}
        if self.trusted_ca:
            keys["ca_file"] = CLIENT_CA
        return tomlkit.dumps({"broker": keys})
