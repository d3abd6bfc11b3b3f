"""`bandmarket broker`: fill a folder with all that Mosquitto needs.

Each file is made only if it is missing, so a second run changes nothing, and finishes a first that was cut short.

Started as root, Mosquitto becomes its own user before it reads its key, ACL and passwords, and reads them again on
SIGHUP. Those files therefore belong to that user. The folder, the CA's key and the controller's password do not.
"""

import difflib
import os
import pwd
import re
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from importlib.resources import files as package_files
from pathlib import Path

from bandmarket.provisioning import certificates, files
from bandmarket.provisioning.files import PRIVATE, PUBLIC, Access
from bandmarket.provisioning.folder import (
    CLIENT_CA,
    CLIENT_PASSWORD,
    BrokerFolder,
    find_password_tool,
    has_user,
    new_password,
    with_password,
)
from bandmarket_runtime.endpoints import Address, read_secret
from bandmarket_runtime.errors import UserError

CONTROLLER = "@controller"
_DEFAULT_USER = "mosquitto"
_DEFAULT_PORT = 8883
_EXPIRY_NOTICE = timedelta(days=30)
# Copies of deploy/mosquitto, which Compose and kustomize need as plain files there. A test keeps them equal.
_TEMPLATES = package_files("bandmarket") / "templates/mosquitto"


@dataclass(frozen=True)
class OwnCertificate:
    cert: Path
    key: Path
    ca: Path | None


class Preparation:
    """One run of the command. It notes what it wrote, and what the operator should know, for the command to print."""

    def __init__(self, folder: BrokerFolder, user: str) -> None:
        self.folder = folder
        self.written: list[Path] = []
        self.warnings: list[str] = []
        self._user = _find_user(user)
        self._for_broker = Access(0o600, self._user.pw_uid, self._user.pw_gid)

    def run(
        self,
        hosts: Sequence[str],
        port: int | None,
        bind: str | None,
        own: OwnCertificate | None,
        *,
        renew: bool,
        websocket_port: int | None = None,
    ) -> str:
        """Returns the URL that clients connect to."""
        folder = self.folder
        # Mistakes are looked for first, so that they leave nothing half made.
        find_password_tool()
        if not str(folder.path).isprintable():
            raise UserError(f"{str(folder.path)!r} cannot be written in Mosquitto's configuration")
        self._check_reachable()
        port, bind = self._listener(port, bind)
        if websocket_port == port:
            raise UserError(f"--websocket-port must differ from the port for plain MQTT, {port}")
        if own:
            self._check_own(own, hosts, renew=renew)

        files.make_folder(folder.path, 0o755)
        with files.locked(folder.path):
            if own:
                self._copy_certificate(own)
            elif renew or not folder.cert.exists():
                self._issue_certificate(hosts)
            advice = "Add --renew for a new certificate."
            certificates.check_accepted(hosts, folder.cert, folder.key, folder.trusted_ca, advice)
            self._write_template(folder.config, self._configuration(port, bind, websocket_port), PUBLIC)
            self._write_template(folder.acl, _template("acl"), self._for_broker)
            self._write_template(folder.drop_in, _template("open-files.conf"), PUBLIC)
            self._admit_controller()
        self._check_access()
        expiry = certificates.expiry_of(folder.cert)
        if expiry - datetime.now(UTC) < _EXPIRY_NOTICE:
            self.warnings.append(f"{folder.cert} expires on {expiry:%Y-%m-%d}. --renew replaces it.")
        return f"mqtts://{Address(hosts[0], port)}"

    def _listener(self, port: int | None, bind: str | None) -> tuple[int, str | None]:
        """A configuration that exists is kept, so its port is the true one."""
        config = self.folder.config
        if not config.exists():
            return port or _DEFAULT_PORT, bind
        listeners = re.findall(r"(?m)^listener +(\d+) *(\S*)", config.read_text("utf-8", "replace"))
        for found_port, found_bind in listeners:
            if port in (None, int(found_port)) and bind in (None, found_bind):
                return int(found_port), found_bind or None
        raise UserError(f"{config} exists and has no such listener; edit its `listener` line, or move the file away")

    def _configuration(self, port: int, bind: str | None, websocket_port: int | None) -> str:
        listener = f"listener {port} {bind}" if bind else f"listener {port}"
        text = _template("mosquitto.conf").replace(f"listener {_DEFAULT_PORT}", listener)
        if websocket_port:
            text += f"\nlistener {websocket_port} {bind or ''}".rstrip() + "\nprotocol websockets\n"
            if bind and ":" not in bind:
                text += "socket_domain ipv4\n"  # or Mosquitto's WebSocket library ignores the address
            text += "certfile /mosquitto/secrets/tls.crt\nkeyfile /mosquitto/secrets/tls.key\n"
        text = re.sub(r"/mosquitto/(secrets|config)", lambda _: str(self.folder.path), text)
        if self._user.pw_name != _DEFAULT_USER:
            text = f"user {self._user.pw_name}\n{text}"
        return text

    def _write_template(self, path: Path, text: str, access: Access) -> None:
        if not path.exists():
            self._create(path, text.encode(), access)
            return
        # The operator has edited the file, or it comes from another version, whose ACL may lack a topic.
        present = path.read_text("utf-8", "replace").splitlines()
        changes = list(difflib.unified_diff(present, text.splitlines(), "yours", "this version's", n=0, lineterm=""))
        if changes:
            advice = f"{path} was kept, but differs from this version's. For a new one, move yours away and run again."
            self.warnings.append("\n".join([advice, *changes]))

    def _issue_certificate(self, hosts: Sequence[str]) -> None:
        folder = self.folder
        if not folder.ca_key.exists():
            if folder.ca.exists() or folder.cert.exists():  # a new CA would be one that no client trusts
                raise UserError(
                    f"cannot sign a certificate without {folder.ca_key}; put it back, or give --cert and --key"
                )
            self._create(folder.ca_key, certificates.new_key(), PRIVATE)
        if not folder.ca.exists():
            self._create(folder.ca, certificates.authority_certificate(folder.ca_key), PUBLIC)
        if not folder.key.exists():
            self._create(folder.key, certificates.new_key(), self._for_broker)
        # Customers may still connect to the old certificate's names.
        old_hosts = certificates.hosts_of(folder.cert) if folder.cert.exists() else []
        issued = certificates.server_certificate([*hosts, *old_hosts], folder.key, folder.ca, folder.ca_key)
        self._put(folder.cert, issued)

    def _check_own(self, own: OwnCertificate, hosts: Sequence[str], *, renew: bool) -> None:
        folder = self.folder
        trusted = own.ca
        advice = "--cert must name each --host and hold any intermediate certificates; a private CA goes in --ca."
        if folder.cert.exists() or folder.ca.exists():
            trusted = folder.trusted_ca
            if own.ca and not (trusted and _same_certificates(own.ca, trusted)):
                raise UserError(f"the clients of {folder.path} do not trust {own.ca}; for a new CA, use a new --folder")
        if folder.cert.exists() and not renew and not _same_certificates(own.cert, folder.cert):
            raise UserError(f"{folder.cert} exists, and is not {own.cert}; --renew replaces it, and keeps a copy")
        certificates.check_accepted(hosts, own.cert, own.key, trusted, advice)

    def _copy_certificate(self, own: OwnCertificate) -> None:
        """Copies, since the broker's user can seldom read the originals."""
        if own.ca and not self.folder.ca.exists():
            self._create(self.folder.ca, certificates.read_certificates(own.ca), PUBLIC)
        self._put(self.folder.key, certificates.read_key(own.key))
        self._put(self.folder.cert, certificates.read_certificates(own.cert))

    def _admit_controller(self) -> None:
        folder = self.folder
        files.make_folder(folder.controller, 0o700)
        if folder.trusted_ca and not (folder.controller / CLIENT_CA).exists():
            self._create(folder.controller / CLIENT_CA, certificates.read_certificates(folder.ca), PUBLIC)
        if not folder.passwords.exists():
            self._create(folder.passwords, b"", self._for_broker)

        password_file, known = folder.controller / CLIENT_PASSWORD, folder.passwords.read_bytes()
        if has_user(known, CONTROLLER):
            if not password_file.exists():
                self.warnings.append(
                    f"{CONTROLLER} keeps its password, which is no longer in {password_file}."
                    f" For a new one, delete its line from {folder.passwords} and run again."
                )
            return
        if not password_file.exists():
            self._create(password_file, f"{new_password()}\n".encode(), PRIVATE)
        password = read_secret("broker.password", password_file, None)
        assert password is not None
        files.replace(folder.passwords, with_password(known, CONTROLLER, password))
        if folder.passwords not in self.written:
            self.written.append(folder.passwords)

    def _create(self, path: Path, content: bytes, access: Access) -> None:
        files.create(path, content, access)
        self.written.append(path)

    def _put(self, path: Path, content: bytes) -> None:
        """Write the broker's key or certificate. One that differs is first copied to a numbered name."""
        if not path.exists():
            self._create(path, content, self._for_broker)
        elif path.read_bytes() != content:
            number = 1
            while Path(f"{path}.{number}").exists():
                number += 1
            self._create(Path(f"{path}.{number}"), path.read_bytes(), PRIVATE)
            files.replace(path, content)
            self.written.append(path)

    def _check_reachable(self) -> None:
        for step in [*reversed(self.folder.path.parents), self.folder.path]:
            if step.is_dir() and not self._broker_may("-x", step):
                raise UserError(
                    f"the user {self._user.pw_name} may not enter {step}, so Mosquitto could not read its files;"
                    " choose another --folder"
                )

    def _check_access(self) -> None:
        """Files that were kept may have any owner, as after a restore from a backup."""
        folder, name = self.folder, self._user.pw_name
        for path in (folder.acl, folder.passwords, folder.cert, folder.key):
            if not self._broker_may("-r", path):
                raise UserError(f"the user {name} may not read {path}; give it that file with chown")
        for path in (folder.passwords, folder.key, folder.ca_key, folder.controller / CLIENT_PASSWORD):
            if path.exists() and path.stat().st_mode & 0o006:
                self.warnings.append(f"{path} is open to every user; close it with chmod 600.")
        if folder.ca_key.exists() and self._broker_may("-r", folder.ca_key):
            self.warnings.append(f"the broker's user {name} can read {folder.ca_key}. Keep that file elsewhere.")

    def _broker_may(self, test: str, path: Path) -> bool:
        """Ask as that user, since groups and access lists count as well as modes."""
        user, command = self._user, ["test", test, str(path)]
        if user.pw_uid == os.geteuid():
            return subprocess.run(command).returncode == 0
        groups = os.getgrouplist(user.pw_name, user.pw_gid)
        return subprocess.run(command, user=user.pw_uid, group=user.pw_gid, extra_groups=groups).returncode == 0


def _find_user(name: str) -> pwd.struct_passwd:
    try:
        user = pwd.getpwnam(name)
    except KeyError:
        raise UserError(f"there is no user {name!r}; install Mosquitto first, or name its user with --user") from None
    if os.geteuid() not in (0, user.pw_uid):
        raise UserError(f"only root can give files to the user {name}; run this as root")
    return user


def _template(name: str) -> str:
    return (_TEMPLATES / name).read_text("utf-8")


def _same_certificates(one: Path, other: Path) -> bool:
    return certificates.read_certificates(one) == certificates.read_certificates(other)
