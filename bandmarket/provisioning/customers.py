"""`bandmarket enroll`: give an agent a password in a folder that `broker` prepared, and write what to hand over.

The customer gets a folder with its agent file, its password and, if the CA is private, the CA's certificate. The broker
keeps only the password's hash. So that no customer is locked out by a password that nobody has, the broker's file
changes last, once the customer's folder is complete.
"""

import contextlib
import re
import string
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files as package_files
from pathlib import Path

import tomlkit

from bandmarket.provisioning import certificates, files
from bandmarket.provisioning.files import PRIVATE, PUBLIC
from bandmarket.provisioning.folder import (
    CLIENT_CA,
    CLIENT_PASSWORD,
    BrokerFolder,
    has_user,
    new_password,
    with_password,
)
from bandmarket_runtime.config import load
from bandmarket_runtime.endpoints import Address, split_url
from bandmarket_runtime.errors import UserError, nearest
from controller.model.settings import PoolSettings
from tenant_agent.config import Config as AgentConfig

AGENT_FILE = "agent.toml"


@dataclass(frozen=True)
class Customer:
    pool: str
    agent: str
    tenants: Sequence[str]


def find_customer(settings: PoolSettings, name: str, config_file: Path) -> Customer:
    """By its agent's id or a tenant's. The agent's goes first, so that every agent can be named."""
    agent_of = {tenant.id: tenant.agent_id for tenant in settings.tenants}
    agents = {agent for agent in agent_of.values() if agent is not None}
    if name not in agents and name not in agent_of:
        near = nearest(name, {*agents, *agent_of})
        advice = f"did you mean {near!r}?" if near else "add it there first"
        raise UserError(f"{config_file} has no tenant or agent {name!r}; {advice}")
    agent = name if name in agents else agent_of[name]
    if agent is None:
        raise UserError(f"{config_file}: {name!r} has `agent = false`, so it needs no agent file and no password")
    return Customer(settings.pool.name, agent, [tenant for tenant, its in agent_of.items() if its == agent])


def broker_address(url: str | None, config_file: Path) -> tuple[Address, str]:
    """The address, and a URL without the user, password or query that the controller's may hold."""
    if url is None:
        raise UserError(
            f"{config_file} has no broker.url; add the table that `bandmarket broker` prints, or give --url"
        )
    try:
        parts = split_url(url, "mqtts://host:8883", "wss://host/path")
    except ValueError as error:
        raise UserError(f"the broker's {error}; give the one that customers connect to with --url") from None
    over_websocket = parts.scheme == "wss"
    address = Address(parts.hostname or "", parts.port or (443 if over_websocket else 8883))
    return address, f"{parts.scheme}://{address}{parts.path if over_websocket else ''}"


def enroll(
    customer: Customer, folder: BrokerFolder, address: Address, url: str, out: Path, *, replace: bool
) -> list[str]:
    """Returns the names of the files written in `out`."""
    if not folder.passwords.exists():
        raise UserError(f"{folder.passwords} does not exist; run `bandmarket broker` first, or give its --folder")
    with files.locked(folder.path):
        known = folder.passwords.read_bytes()
        if has_user(known, customer.agent) and not replace:
            raise UserError(
                f"agent {customer.agent!r} has a password already. --replace-password makes a new one,"
                " and locks the agent out until it has that"
            )
        if out.exists() and any(out.iterdir()) and not (replace and _is_folder_of(customer, out)):
            raise UserError(f"{out} is not empty, and was left as it is; choose another --out")
        advice = "Give another --url, or renew the certificate with `bandmarket broker --host NAME --renew`."
        certificates.check_accepted([address.host], folder.cert, folder.key, folder.trusted_ca, advice)

        password = new_password()
        contents = {AGENT_FILE: agent_file(customer, folder.client_table(url, customer.agent)).encode()}
        if folder.trusted_ca:
            contents[CLIENT_CA] = certificates.read_certificates(folder.ca)
        with files.replacing(folder.passwords, with_password(known, customer.agent, password)):
            return _hand_over(out, contents, password)


def agent_file(customer: Customer, broker_table: str) -> str:
    """The agent's own starter file, with our pool and broker, and its one tenant repeated for each of the agent's."""
    starter = string.Template((package_files("tenant_agent") / AGENT_FILE).read_text("utf-8"))
    text = starter.substitute(id=customer.agent)
    # As text, up to the blank line: tomlkit would put new keys below the commented-out tables that follow.
    document = tomlkit.parse(re.sub(r"(?m)^\[broker\].*\n(.+\n)*", lambda _: broker_table, text))
    document["pool"] = customer.pool
    tables = document["tenant"]
    assert isinstance(tables, tomlkit.items.AoT)
    first = tables[0]
    first["id"] = customer.tenants[0]
    for tenant in customer.tenants[1:]:
        table = tomlkit.table()
        table.update({**first, "id": tenant})
        tables[-1].add(tomlkit.nl())
        tables.append(table)
    return tomlkit.dumps(document)


def _is_folder_of(customer: Customer, out: Path) -> bool:
    return (out / AGENT_FILE).exists() and load(out / AGENT_FILE, AgentConfig).id == customer.agent


def _hand_over(out: Path, public: dict[str, bytes], password: str) -> list[str]:
    """Of an earlier folder only the password is replaced, since its agent file may have been edited."""
    files.make_folder(out, 0o700)
    missing = [name for name in public if not (out / name).exists()]
    with contextlib.ExitStack() as undo:
        for name in missing:
            files.create(out / name, public[name], PUBLIC)
            undo.callback((out / name).unlink)
        if (out / CLIENT_PASSWORD).exists():
            files.replace(out / CLIENT_PASSWORD, f"{password}\n".encode())
        else:
            files.create(out / CLIENT_PASSWORD, f"{password}\n".encode(), PRIVATE)
        undo.pop_all()
    return [*missing, CLIENT_PASSWORD]
