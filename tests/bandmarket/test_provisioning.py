"""`bandmarket broker` and `bandmarket enroll`, against a Mosquitto that starts as root and drops to its own user."""

import asyncio
import contextlib
import logging
import os
import pwd
import re
import shutil
import signal
import ssl
import subprocess
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import aiomqtt
import pytest
from click.testing import CliRunner
from msgspec import structs

from bandmarket.provisioning import customers
from bandmarket.provisioning.folder import BrokerFolder
from bandmarket_protocol.broker import Broker, check_broker
from bandmarket_protocol.connection import try_connecting
from bandmarket_runtime.config import load
from bandmarket_runtime.endpoints import Address
from bandmarket_runtime.errors import UserError
from controller import config as controller_config
from tenant_agent import cli as agent_cli
from tenant_agent.config import Config as AgentConfig
from tests.support.ledgers import bandmarket
from tests.support.machine import ROOT, Process, free_port, listening, program, until, wait_for
from tests.support.pools import PATIENT, running_pool, write_config

ODD_ID = 'Café "Zoë" \\ $id # ]] \'s'
TENANTS = [
    "acme",
    {"id": "bolt-web", "agent": "bolt"},
    {"id": ODD_ID, "agent": "bolt"},
    {"id": "corner-shop", "agent": False},
]
TOPIC = "bandmarket/v1/east"


def succeeds(result):
    assert result.exit_code == 0, result.output
    return result.output


def fails(result, message):
    assert result.exit_code != 0
    assert message in result.output


def snapshot(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path: (path.read_bytes(), path.stat().st_uid, path.stat().st_gid, path.stat().st_mode) for path in files}


def readable_by(name, paths):
    """One process asks about all, since starting one as another user copies the whole of pytest."""
    user, script = pwd.getpwnam(name), 'for path; do if test -r "$path"; then echo "$path"; fi; done'
    as_user = {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
    output = subprocess.check_output(["sh", "-c", script, "sh", *paths], text=True, **as_user)
    return set(map(Path, output.splitlines()))


@contextlib.contextmanager
def acting_as(name):
    os.seteuid(pwd.getpwnam(name).pw_uid)
    try:
        yield
    finally:
        os.seteuid(0)


def client(broker):
    endpoint = broker.endpoint()
    endpoint.tls.verify_flags |= ssl.VERIFY_X509_STRICT
    return aiomqtt.Client(
        *endpoint.address, username=endpoint.username, password=endpoint.password, tls_context=endpoint.tls
    )


class Site:
    """An operator who does what the commands print."""

    def __init__(self, root):
        self.root, self.folder, self.port = root, root / "the broker", free_port()
        self.config = root / "bandmarket.toml"

    def prepare(self, *arguments):
        place = ("--folder", self.folder, "--bind", "127.0.0.1", "--port", self.port)
        return bandmarket("broker", *place, "--host", "127.0.0.1", *arguments)

    def set_up(self, *arguments):
        output = succeeds(self.prepare(*arguments))
        table = re.search(r"(?m)^\[broker\]\n(.+\n)+", output)[0]
        write_config(self.root, tenants=TENANTS, extra=f'{PATIENT}[pool]\nname = "east"')
        self.config.write_text(re.sub(r"\[broker\]\n.*\n", table, self.config.read_text()))
        shutil.copytree(self.folder / "controller", self.root, dirs_exist_ok=True)
        self.root.chmod(0o755)  # copytree copies the folder's mode too
        return output

    def enroll(self, name, *arguments):
        return bandmarket("enroll", name, "--config", self.config, "--folder", self.folder, *arguments)

    def broker_of(self, agent):
        return load(self.root / agent / "agent.toml", AgentConfig).broker

    @contextlib.contextmanager
    def running(self):
        (included := self.root / "conf.d").mkdir()
        (included / "bandmarket.conf").symlink_to(self.folder / "mosquitto.conf")
        (main := self.root / "debian.conf").write_text(f"persistence true\ninclude_dir {included}\n")
        with Process(self.root / "mosquitto.log", program("mosquitto"), "-c", main) as self.mosquitto:
            wait_for(lambda: listening(self.port) or self.mosquitto.child.poll())
            wait_for(lambda: " running" in self.mosquitto.output or self.mosquitto.child.poll())
            assert self.mosquitto.child.poll() is None, self.mosquitto.output
            yield

    async def reload(self):
        before = self.mosquitto.output.count("Reloading config")
        self.mosquitto.child.send_signal(signal.SIGHUP)
        await until(lambda: self.mosquitto.output.count("Reloading config") > before)


@pytest.fixture
def site(monkeypatch):
    program("mosquitto_passwd")
    if os.geteuid() != 0 or "mosquitto" not in {user.pw_name for user in pwd.getpwall()}:
        pytest.skip("needs root, and the user mosquitto")
    with tempfile.TemporaryDirectory() as name:  # other users may not enter pytest's own folders
        Path(name).chmod(0o755)
        monkeypatch.chdir(name)
        yield Site(Path(name))


@pytest.fixture
def own(site):
    """A certificate for 127.0.0.1 from another CA, as the flags that name it."""
    succeeds(bandmarket("broker", "--folder", "own", "--host", "127.0.0.1"))
    return ("--cert", "own/tls.crt", "--key", "own/tls.key", "--ca", "own/ca.crt")


@pytest.mark.parametrize("name", ["acl", "mosquitto.conf"])
def test_the_packaged_files_are_those_of_deploy(name):
    packaged, deployed = ROOT / "bandmarket/templates/mosquitto" / name, ROOT / "deploy/mosquitto" / name
    assert packaged.read_text() == deployed.read_text(), f"cp {deployed} {packaged}"


async def test_a_handed_over_agent_completes_a_round_and_so_does_one_added_later(site, caplog):
    async def join(name):
        config = load(file := site.root / name / "agent.toml", AgentConfig)
        return await pool.join(config.id, config.utilities(file), broker=config.broker, pool=config.pool)

    caplog.set_level(logging.DEBUG)
    printed = site.set_up() + succeeds(site.enroll("acme"))
    with site.running():
        status = Path(f"/proc/{site.mosquitto.child.pid}/status").read_text()  # noqa: ASYNC240
        assert re.search(r"Uid:\s+\d+\s+(\d+)", status)[1] == str(pwd.getpwnam("mosquitto").pw_uid)
        async with running_pool(site.config) as pool:
            await join("acme")
            assert list((await pool.play()).answered) == [True, False, False, False]

            printed += succeeds(site.enroll(ODD_ID))
            with pytest.raises(UserError, match="Not authorized"):
                await check_broker(site.broker_of("bolt"))
            await site.reload()
            bolt = await join("bolt")
            assert list((await pool.play()).answered) == [True, True, True, False]
            await until(lambda: bolt.lease(ODD_ID))
            assert "lost the broker" not in caplog.text

    said = printed + site.mosquitto.output + caplog.text + (site.folder / "passwords").read_text()
    secrets = {path.read_text().strip() for path in site.root.rglob("broker.password")}
    assert len(secrets) == 3
    assert not any(secret in said for secret in secrets)


async def test_one_customer_can_neither_read_nor_write_anothers_topics(site):
    async def first_topic(listener):
        return (await asyncio.wait_for(anext(listener.messages), 30)).topic.value

    site.set_up()
    succeeds(site.enroll("acme"))
    succeeds(site.enroll("bolt"))
    with site.running():
        await site.reload()  # the ACL has to survive this
        controller_broker = controller_config.load(site.config).broker
        async with client(controller_broker) as controller, client(site.broker_of("bolt")) as bolt:
            await controller.subscribe(f"{TOPIC}/agent/+/reply")
            await bolt.subscribe("#")
            # Messages keep their order, so if bolt's own comes first, acme's was refused.
            for agent in ("acme", "bolt"):
                await controller.publish(f"{TOPIC}/agent/{agent}/grant", "{}", qos=1)
                await bolt.publish(f"{TOPIC}/agent/{agent}/reply", "{}", qos=1)
            assert await first_topic(bolt) == f"{TOPIC}/agent/bolt/grant"
            assert await first_topic(controller) == f"{TOPIC}/agent/bolt/reply"
        for wrong in ({"username": "acme"}, {"username": "@controller"}, {"username": None, "password_file": None}):
            with pytest.raises(UserError, match="Not authorized"):
                await check_broker(structs.replace(site.broker_of("bolt"), **wrong))


async def test_the_controller_gets_the_presence_of_thousands_of_agents_at_once(site):
    site.set_up()
    with site.running():
        async with client(controller_config.load(site.config).broker) as controller, asyncio.timeout(60):
            topics = {f"{TOPIC}/agent/a{number}/presence" for number in range(3000)}
            for topic in topics:
                await controller.publish(topic, "{}", qos=1, retain=True)
            await controller.subscribe(f"{TOPIC}/agent/+/presence", qos=1)
            assert {(await anext(controller.messages)).topic.value for _ in topics} == topics


async def test_replacing_a_password_takes_a_flag_and_ends_the_old_ones_connection(site):
    site.set_up()
    succeeds(site.enroll("acme"))
    passwords, agent_file = site.folder / "passwords", site.root / "acme/agent.toml"
    os.chown(passwords, 0, pwd.getpwnam("mosquitto").pw_gid)
    passwords.chmod(0o640)
    agent_file.write_text(agent_file.read_text() + "# edited\n")
    before, old = snapshot(site.root), site.broker_of("acme").endpoint()
    fails(site.enroll("acme"), "--replace-password")
    assert snapshot(site.root) == before

    with site.running():
        async with client(site.broker_of("acme")) as connected:
            succeeds(site.enroll("acme", "--replace-password"))
            await site.reload()
            with pytest.raises(aiomqtt.MqttError):
                await asyncio.wait_for(anext(connected.messages), 30)
        with pytest.raises(UserError, match="Not authorized"):
            await try_connecting(old)
        await check_broker(site.broker_of("acme"))
        await check_broker(controller_config.load(site.config).broker)
    after = snapshot(site.root)
    assert {path.name for path in before if after[path] != before[path]} == {"passwords", "broker.password"}
    assert after[passwords][1:] == before[passwords][1:]


@pytest.mark.parametrize("umask", [0o000, 0o077])
def test_each_user_can_read_only_what_it_needs(site, umask):
    previous = os.umask(umask)
    try:
        site.set_up()
        succeeds(site.enroll("acme"))
    finally:
        os.umask(previous)
    files = [*snapshot(site.folder), *snapshot(site.root / "acme")]
    public = {"mosquitto.conf", "open-files.conf", "ca.crt"}
    for user, readable in (("nobody", public), ("mosquitto", public | {"acl", "passwords", "tls.crt", "tls.key"})):
        assert readable_by(user, files) == {site.folder / name for name in readable}


def test_no_password_is_among_a_programs_arguments(site, monkeypatch):
    (spy := site.root / "bin/mosquitto_passwd").parent.mkdir()
    spy.write_text(f'#!/bin/sh\necho "$@" >>{site.root}/arguments\nexec {program("mosquitto_passwd")} "$@"\n')
    spy.chmod(0o755)
    monkeypatch.setenv("PATH", f"{spy.parent}:{os.environ['PATH']}")
    site.set_up()
    succeeds(site.enroll("acme"))
    arguments = (site.root / "arguments").read_text()
    assert len(arguments.splitlines()) == 2
    assert not any(path.read_text().strip() in arguments for path in site.root.rglob("broker.password"))


def test_a_second_run_keeps_everything_and_makes_only_what_is_missing(site):
    site.set_up()
    succeeds(site.enroll("acme"))
    acl = site.folder / "acl"
    acl.write_text(acl.read_text() + "user monitor\n")
    (site.folder / "ca.key").rename(site.root / "safe.key")
    before = snapshot(site.folder)
    output = succeeds(bandmarket("broker", "--folder", site.folder, "--host", "127.0.0.1"))
    assert "nothing was changed" in output
    assert f"mqtts://127.0.0.1:{site.port}" in output
    assert "\n-user monitor" in output
    fails(site.prepare("--port", site.port + 1), "has no such listener")
    fails(site.prepare("--host", "new.example"), "Add --renew")
    fails(site.prepare("--renew"), "ca.key; put it back")
    (site.folder / "mosquitto.conf").unlink()
    succeeds(site.prepare())
    assert snapshot(site.folder) == before

    os.chown(site.folder / "tls.key", 0, 0)
    fails(site.prepare(), f"the user mosquitto may not read {site.folder}/tls.key")


async def test_a_renewed_certificate_keeps_its_names_and_its_clients(site):
    site.set_up("--host", "Bücher.example", "--host", "[::1]")
    succeeds(site.enroll("acme"))
    old = (site.folder / "tls.crt").read_bytes()
    with site.running():
        output = succeeds(bandmarket("broker", "--folder", site.folder, "--host", "localhost", "--renew"))
        await site.reload()
        for host in ("127.0.0.1", "localhost"):
            async with client(structs.replace(site.broker_of("acme"), url=f"mqtts://{host}:{site.port}")):
                pass
    assert "for localhost, xn--bcher-kva.example, 127.0.0.1, ::1, until" in output
    assert (site.folder / "tls.crt.1").read_bytes() == old
    verify = (program("openssl"), "verify", "-x509_strict", "-purpose", "sslserver", "-CAfile", "ca.crt", "tls.crt")
    await asyncio.to_thread(subprocess.run, verify, cwd=site.folder, check=True)


async def test_the_operators_own_certificate_serves_and_a_key_beside_its_ca_stays_behind(site, own):
    ca = site.root / "own/ca.crt"
    ca.write_text(ca.read_text() + (site.root / "own/ca.key").read_text())
    site.set_up(*own)
    succeeds(site.enroll("acme"))
    assert "nothing was changed" in succeeds(site.prepare(*own))
    succeeds(bandmarket("broker", "--folder", "own", "--host", "127.0.0.1", "--renew"))
    fails(site.prepare(*own), "--renew replaces it")
    succeeds(site.prepare(*own, "--renew"))
    assert (site.folder / "tls.crt").read_text() == (site.root / "own/tls.crt").read_text()
    with site.running():
        await check_broker(site.broker_of("acme"))
    files = snapshot(site.folder) | snapshot(site.root / "acme")
    assert [path.name for path, (content, *_) in files.items() if b"PRIVATE KEY" in content] == ["tls.key"]


def test_a_certificate_that_systems_trust_needs_no_ca_file(site, own, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(site.root / "own/ca.crt"))
    assert "ca_file" not in site.set_up(*own[:4])
    succeeds(site.enroll("acme"))
    assert site.broker_of("acme").ca_file is None
    assert {path.name for path in (site.root / "acme").iterdir()} == {"agent.toml", "broker.password"}


def test_a_mistake_in_preparing_is_named_and_writes_nothing(site, own, monkeypatch):
    (site.root / "closed").mkdir(0o700)
    before = snapshot(site.root)
    for arguments, message in (
        *((("--host", host), "not a host name") for host in ("", "a:8883", "mqtts://a", "a\nb", "10.0.0.256", "*.a")),
        (("--bind", "everywhere"), "--bind"),
        (("--port", 0), "--port"),
        (("--user", "nobody-at-all"), "there is no user"),
        (("--folder", "closed/broker"), f"may not enter {site.root}/closed"),
        (("--folder", "absent/broker"), "cannot make the folder"),
        (("--folder", "own/acl"), "is a file"),
        (("--folder", "a\nallow_anonymous true"), "cannot be written in Mosquitto's configuration"),
        (own[:2], "both --cert and --key"),
        (own[:4], "a private CA goes in --ca"),
        ((*own, "--host", "other.example"), "not valid for 'other.example'"),
        ((*own, "--key", "own/ca.key"), "cannot be used with the key"),
        ((*own, "--key", "own/acl"), "own/acl: not a private key"),
        ((*own, "--cert", "own/acl"), "own/acl: not a certificate"),
    ):
        fails(site.prepare(*arguments), message)
    with acting_as("nobody"):
        fails(site.prepare(), "run this as root")
        fails(site.prepare("--user", "nobody"), f"cannot make the folder {site.folder}: Permission denied")
    monkeypatch.setenv("PATH", str(site.root))
    fails(site.prepare(), "install Mosquitto first")
    assert snapshot(site.root) == before
    assert not site.folder.exists()


def test_a_mistake_in_enrolling_is_named_and_changes_nothing(site):
    site.set_up()
    succeeds(site.enroll("bolt"))
    embedded = write_config(site.root, name="embedded.toml")
    before = snapshot(site.root)
    for arguments, message in (
        (("ACNE",), "did you mean 'acme'?"),
        (("zzz",), "add it there first"),
        (("corner-shop",), "agent = false"),
        (("acme", "--config", embedded), "has no broker.url"),
        (("acme", "--url", "mqtt://127.0.0.1"), "must look like mqtts://"),
        (("acme", "--url", "mqtts://other.example"), "not valid for 'other.example'"),
        (("acme", "--folder", "absent"), "run `bandmarket broker` first"),
        (("acme", "--out", "bolt", "--replace-password"), "bolt is not empty"),
        (("acme", "--out", "embedded.toml/acme"), "cannot make the folder"),
    ):
        fails(site.enroll(*arguments), message)
    with acting_as("nobody"):
        fails(site.enroll("acme"), f"cannot write to {site.folder}: Permission denied; run this as root")
    assert snapshot(site.root) == before


def test_customers_enrolled_at_once_all_get_their_password(site):
    def enroll(name):
        customer, address = customers.Customer("east", name, [name]), Address("127.0.0.1", site.port)
        customers.enroll(
            customer, BrokerFolder(site.folder), address, f"mqtts://{address}", site.root / name, replace=False
        )

    site.set_up()
    names = [f"agent{number}" for number in range(8)]
    with ThreadPoolExecutor(len(names)) as threads:
        list(threads.map(enroll, names))
    assert sorted(re.findall(r"(?m)^(.*):", (site.folder / "passwords").read_text())) == ["@controller", *names]


def test_the_agent_file_is_the_starter_with_every_tenant_and_not_the_controllers_secret(site):
    site.set_up()
    site.config.write_text(site.config.read_text().replace("mqtts://", "mqtts://me:s3cret@"))
    output = succeeds(site.enroll("bolt-web"))
    succeeds(CliRunner().invoke(agent_cli.main, ["init", "--id", "bolt"]))
    starter, text = tomllib.loads((site.root / "agent.toml").read_text()), (site.root / "bolt/agent.toml").read_text()
    written = tomllib.loads(text)
    assert Broker(**written["broker"]) == Broker(
        url=f"mqtts://127.0.0.1:{site.port}", username="bolt", password_file="broker.password", ca_file="ca.crt"
    )
    tenants = [starter["tenant"][0] | {"id": name} for name in ("bolt-web", ODD_ID)]
    assert written == starter | {"pool": "east", "broker": written["broker"], "tenant": tenants}
    assert "s3cret" not in text + output


async def test_a_customer_can_be_enrolled_on_a_websocket_listener(site):
    port = free_port()
    site.set_up("--websocket-port", port)
    succeeds(site.enroll("acme", "--url", f"wss://me:s3cret@127.0.0.1:{port}/mqtt"))
    assert site.broker_of("acme").url == f"wss://127.0.0.1:{port}/mqtt"
    with site.running():
        await check_broker(site.broker_of("acme"))
