"""What a broker's folder holds, and a client's. Both commands go by it, and docs/broker.md lists the files.

Of these, only Mosquitto's password file changes with each customer. It has a line of `user:hash` for each user. The
functions here work on its content, and leave it to the caller to put the new content in place under the folder's lock.
"""

import secrets
import shutil
import subprocess
import tempfile
from pathlib import Path

import tomlkit

from bandmarket_runtime.errors import UserError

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


# The password file


def new_password() -> str:
    return secrets.token_urlsafe(32)


def find_password_tool() -> str:
    """The broker's own tool makes the hashes, so they are of a kind that its version reads."""
    tool = shutil.which("mosquitto_passwd")
    if tool is None:
        raise UserError("mosquitto_passwd is not on the PATH; install Mosquitto first (apt install mosquitto)")
    return tool


def has_user(content: bytes, user: str) -> bool:
    return any(_is_of(line, user) for line in content.splitlines())


def with_password(content: bytes, user: str, password: str) -> bytes:
    """The file's content with this user's line added or replaced, and every other line as it was."""
    others = [line for line in content.splitlines() if not _is_of(line, user)]
    return b"\n".join([*others, _hashed_line(user, password), b""])


def _is_of(line: bytes, user: str) -> bool:
    return line.partition(b":")[0].strip() == user.encode()


def _hashed_line(user: str, password: str) -> bytes:
    # The tool rewrites a file in place, so it gets one of its own. It asks for the password twice, on standard
    # input. Its -b would put the password among the arguments, which every user of the machine can see.
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "passwords")
        answers = f"{password}\n{password}\n"
        result = subprocess.run([find_password_tool(), "-c", file, user], input=answers, capture_output=True, text=True)
        line = file.read_bytes().strip() if file.exists() else b""
    if result.returncode != 0 or not line.startswith(f"{user}:$".encode()):
        raise UserError(f"mosquitto_passwd made no hash for {user}: {result.stderr.strip() or 'it gave no reason'}")
    return line
