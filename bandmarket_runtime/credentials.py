"""Secrets from files or the environment, and TLS. No error here ever quotes a secret."""

import os
import ssl
from pathlib import Path

from bandmarket_runtime.config import Section
from bandmarket_runtime.errors import UserError


def read_secret(key: str, file: Path | None, variable: str | None) -> str | None:
    """The value of the pair of settings `<key>_file` and `<key>_env`, if either is given."""
    if file and variable:
        raise UserError(f"give {key}_file or {key}_env, not both")
    if file:
        place = f"{key}_file: {file}"
        try:
            text = file.read_text("utf-8-sig")
        except OSError as error:
            raise UserError(f"{place}: {error.strerror}") from None
        except UnicodeError:
            raise UserError(f"{place}: not UTF-8 text") from None
    elif variable:
        place = f"{key}_env: the variable {variable}"
        text = os.environ.get(variable, "")
    else:
        return None
    secret = text.rstrip("\r\n")
    if not secret or not secret.isprintable():
        raise UserError(f"{place} must hold one line of text, but is empty, unset or longer")
    return secret


class TlsClient(Section, frozen=True, kw_only=True):
    """The keys of any table that names a server."""

    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    def check_tls(self, secure: bool, scheme: str) -> None:
        if not secure and (self.ca_file or self.cert_file):
            raise ValueError(f"ca_file and cert_file need a url that starts with {scheme}://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")

    def tls(self, table: str) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise UserError(f"{table}.ca_file: {self.ca_file}: {error.strerror}") from None
        if self.cert_file:
            try:
                # With no password given, OpenSSL would ask for an encrypted key's on the terminal.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
            except OSError as error:
                raise UserError(f"{table}.cert_file and key_file: {self.cert_file}: {error.strerror}") from None
        return context
