"""Brokers other than one Mosquitto, on loopback. Each has a `url` for the controller and an `agents_url`."""

import contextlib
import os
from pathlib import Path

from tests.support.machine import Process, free_port, listening, program, wait_for
from tests.support.servers import Mosquitto


class _Server:
    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.url = self.agents_url = f"mqtt://127.0.0.1:{self.port}"

    def _run(self, *arguments, **options):
        self.process = Process(self.folder / "broker.log", *arguments, **options)
        try:
            wait_for(lambda: listening(self.port) or self.process.child.poll() is not None)
            assert self.process.child.poll() is None, self.process.output
        except BaseException:
            self.process.kill()
            raise

    def stop(self):
        self.process.stop()


class Nats(_Server):
    def start(self):
        (config := self.folder / "nats.conf").write_text(
            f'server_name: test\nlisten: "127.0.0.1:{free_port()}"\njetstream {{ store_dir: "{self.folder}" }}\n'
            f'mqtt {{ listen: "127.0.0.1:{self.port}" }}\n'
        )
        self._run(program("nats-server"), "-c", config)


class RabbitMq(_Server):
    """With an epmd of its own, which Erlang would otherwise start as a daemon on every address."""

    def start(self):
        server, folder, epmd_port = program("rabbitmq-server", "/usr/lib/rabbitmq/bin"), self.folder, free_port()
        if Path("/usr/lib/rabbitmq/bin/rabbitmq-server").exists():
            server = "/usr/lib/rabbitmq/bin/rabbitmq-server"  # Debian's wrapper insists on its own user and folders
        (folder / "rabbitmq.conf").write_text(f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{self.port}\n")
        (folder / "plugins").write_text("[rabbitmq_mqtt].")
        settings = {
            "HOME": folder,
            "ERL_EPMD_PORT": epmd_port,
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_FLAGS": "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
            "RUNNING_UNDER_SYSTEMD": "true",  # so that the script becomes the server, and gets our signals
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "+S 1:1 +sbwt none +sbwtdcpu none +sbwtdio none",
            "RABBITMQ_NODENAME": "test@localhost",
            "RABBITMQ_DIST_PORT": free_port(),
            "RABBITMQ_CONFIG_FILE": folder / "rabbitmq.conf",
            "RABBITMQ_ENABLED_PLUGINS_FILE": folder / "plugins",
            "RABBITMQ_MNESIA_BASE": folder / "data",
            "RABBITMQ_LOG_BASE": folder,
            "RABBITMQ_LOGS": "-",
        }
        with contextlib.ExitStack() as stack:
            stack.enter_context(
                Process(folder / "epmd.log", program("epmd"), "-address", "127.0.0.1", "-port", epmd_port)
            )
            wait_for(lambda: listening(epmd_port))
            self._run(server, cwd=folder, env=os.environ | {name: str(value) for name, value in settings.items()})
            self._epmd = stack.pop_all()

    def stop(self):
        with self._epmd:
            super().stop()


class OneMosquitto(Mosquitto):
    @property
    def agents_url(self):
        return self.url


class BridgedMosquittos:
    """The controller is on one, and the agents on the other, which connects to the first."""

    def __init__(self, folder):
        for name in ("near", "far"):
            (folder / name).mkdir()
        self._near = Mosquitto(folder / "near")
        bridge = f"connection near\naddress 127.0.0.1:{self._near.port}\ntopic bandmarket/# both 1\nrestart_timeout 1"
        self._far = Mosquitto(folder / "far", f"allow_anonymous true\n{bridge}")
        self.url, self.agents_url = self._near.url, self._far.url

    def start(self):
        self._near.start()
        self._far.start()

    def stop(self):
        self._far.stop()
        self._near.stop()


@contextlib.contextmanager
def serving(broker):
    broker.start()
    try:
        yield broker
    finally:
        broker.stop()
