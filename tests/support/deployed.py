"""The Mosquitto configuration that we ship, run on loopback with only its folders and its port moved."""

import shutil
import subprocess

from bandmarket_protocol.broker import Broker
from tests.support.machine import ROOT, program
from tests.support.servers import Mosquitto
from tests.support.web import certificates


class ShippedMosquitto(Mosquitto):
    def __init__(self, folder, *users, mutual=False):
        super().__init__(folder)
        self.url = f"mqtts://127.0.0.1:{self.port}"
        self._mutual = mutual
        certificates(folder, "tls", *users)
        (folder / "passwords").touch()
        for user in users:
            (folder / f"{user}.password").write_text(f"s3cret of {user}\n")
            subprocess.run(
                [program("mosquitto_passwd"), "-b", folder / "passwords", user, f"s3cret of {user}"], check=True
            )

        shutil.copy(ROOT / "deploy/mosquitto/acl", folder)
        shipped = (ROOT / "deploy/mosquitto/mosquitto.conf").read_text()
        for old, new in {
            "/mosquitto/secrets": folder,
            "/mosquitto/config": folder,
            "listener 8883": f"listener {self.port} 127.0.0.1",
        }.items():
            shipped = shipped.replace(old, str(new))
        for line in ("cafile", "require_certificate", "use_identity_as_username") if mutual else ():
            shipped = shipped.replace(f"#{line}", line)
        user = (folder / "mosquitto.conf").read_text().splitlines()[0]
        (folder / "mosquitto.conf").write_text(f"{user}\n{shipped}")

    def keys(self, user):
        """The `[broker]` keys with which a user signs in."""
        folder = self._folder
        if self._mutual:
            return {
                "ca_file": folder / "ca.crt",
                "cert_file": folder / f"{user}.crt",
                "key_file": folder / f"{user}.key",
            }
        return {"ca_file": folder / "ca.crt", "username": user, "password_file": folder / f"{user}.password"}

    def broker(self, user, **changes):
        return Broker(url=self.url, **self.keys(user) | changes)

    def sign_in(self, config_file, user):
        keys = "".join(f'{key} = "{value}"\n' for key, value in self.keys(user).items())
        config_file.write_text(config_file.read_text().replace("[broker]\n", f"[broker]\n{keys}"))
        return config_file
