"""`bandmarket broker` and `bandmarket enroll`.

`provisioning` writes the files. Neither command touches a running service, so each ends with the steps that are left.
"""

import ipaddress
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bandmarket.cli import options
from bandmarket_runtime.errors import listed

if TYPE_CHECKING:
    from bandmarket.provisioning.folder import BrokerFolder

_RELOAD = "systemctl reload mosquitto"
_TENANTS_SHOWN = 5
_PORT = click.IntRange(1, 65535)
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_folder_option = click.option(
    "--folder",
    "path",
    type=click.Path(file_okay=False, readable=False, path_type=Path),
    default="/etc/mosquitto/bandmarket",
    show_default=True,
    help="Where the broker's files are.",
)


@click.command()
@click.option(
    "--host",
    "names",
    multiple=True,
    required=True,
    metavar="NAME",
    help="A name or address that clients connect to. Repeat it for more; the first goes into the URL.",
)
@_folder_option
@click.option("--port", type=_PORT, metavar="PORT", help="The port to listen on.  [default: 8883]")
@click.option("--websocket-port", type=_PORT, metavar="PORT", help="Also listen for wss:// on this port.")
@click.option("--bind", metavar="ADDRESS", help="The IP address to listen on.  [default: all]")
@click.option("--user", default="mosquitto", show_default=True, help="The user that Mosquitto runs as.")
@click.option("--cert", type=_FILE, help="Your own certificate and its chain, in place of a generated one.")
@click.option("--key", type=_FILE, help="The key of --cert.")
@click.option("--ca", type=_FILE, help="The certificate authority of --cert, unless systems trust it anyway.")
@click.option("--renew", is_flag=True, help="Replace the broker's certificate, keeping a copy of the old one.")
def broker(
    names: tuple[str, ...],
    path: Path,
    port: int | None,
    websocket_port: int | None,
    bind: str | None,
    user: str,
    cert: Path | None,
    key: Path | None,
    ca: Path | None,
    renew: bool,
) -> None:
    """Prepare Mosquitto: configuration, ACL, TLS and passwords.

    Run it as root. It keeps every file that exists, so it is safe to run again.
    """
    from bandmarket.provisioning.broker import CONTROLLER, OwnCertificate, Preparation
    from bandmarket.provisioning.certificates import expiry_of, hosts_of, parse_host
    from bandmarket.provisioning.folder import BrokerFolder

    with options.value_of("--host"):
        hosts = [parse_host(name) for name in names]
    with options.value_of("--bind"):
        bind = None if bind is None else str(ipaddress.ip_address(bind))
    own = OwnCertificate(cert, key, ca) if cert and key else None
    if own is None and (cert or key or ca):
        raise click.UsageError("your own certificate needs both --cert and --key")

    folder = BrokerFolder(path)
    preparation = Preparation(folder, user)
    url = preparation.run(hosts, port, bind, own, renew=renew, websocket_port=websocket_port)
    written = ", ".join(str(file.relative_to(folder.path)) for file in preparation.written)
    click.echo(
        (f"Wrote in {folder.path}: {written}.\n" if written else f"{folder.path} is complete; nothing was changed.\n")
        + f"The certificate is for {', '.join(hosts_of(folder.cert))}, until {expiry_of(folder.cert):%Y-%m-%d}.\n"
    )
    if renew and folder.config not in preparation.written:
        click.echo(f"Have Mosquitto load the new certificate: {_RELOAD}")
    else:
        click.echo(_steps_to_use(folder, folder.client_table(url, CONTROLLER)))
    for warning in preparation.warnings:
        click.echo(f"Warning: {warning}", err=True)


@click.command()
@click.argument("name", metavar="ID")
@options.config
@_folder_option
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder to hand over.  [default: the agent's id]",
)
@click.option("--url", help="The broker as the customer reaches it.  [default: the controller's broker.url]")
@click.option("--replace-password", is_flag=True, help="Give a new password to an agent that has one.")
def enroll(name: str, config_file: Path, path: Path, out: Path | None, url: str | None, replace_password: bool) -> None:
    """Give a customer its agent file and password.

    ID is a tenant or an agent of the controller's file. Run it as root, on the broker's machine.
    """
    from bandmarket.provisioning import customers
    from bandmarket.provisioning.folder import BrokerFolder
    from controller.config import load

    config, folder = load(config_file), BrokerFolder(path)
    customer = customers.find_customer(config, name, config_file)
    address, url = customers.broker_address(url or config.broker.url, config_file)
    out = out or Path(customer.agent)
    written = customers.enroll(customer, folder, address, url, out, replace=replace_password)

    tenants = listed(customer.tenants, _TENANTS_SHOWN)
    click.echo(
        f"Agent {customer.agent!r} has a new password in {folder.passwords}. It speaks for {tenants}.\n"
        f"Wrote in {out}: {', '.join(written)}.\n\n"
        f"1. Have the broker read its passwords again: {_RELOAD} (or send it SIGHUP)\n"
        "2. If the customer is new in the controller's file: systemctl reload bandmarket\n"
        f"3. Hand over the folder {out} privately, since it holds the password, and delete your copy.\n"
        "   The customer sets its utility in agent.toml, and tries `bandmarket-agent check --connect`."
    )
    if customers.AGENT_FILE not in written:
        click.echo(f"Warning: {out / customers.AGENT_FILE} was kept as it is. Another --out gets a new one.", err=True)
    elif address.is_loopback:
        click.echo(f"Warning: only this machine can reach {address}. For others, give --url.", err=True)


def _steps_to_use(folder: "BrokerFolder", controller_table: str) -> str:
    return (
        "1. Have Mosquitto use these files:\n\n"
        f"ln -s {_for_shell(folder.config)} /etc/mosquitto/conf.d/bandmarket.conf\n"
        f"install -D -m 644 {_for_shell(folder.drop_in)} /etc/systemd/system/mosquitto.service.d/open-files.conf\n"
        "systemctl daemon-reload\n"
        "systemctl restart mosquitto\n\n"
        "2. Copy the controller's files to the folder of its configuration file:\n\n"
        f"cp -i {_for_shell(folder.controller)}/* /etc/bandmarket/\n\n"
        "3. Put this table in that file, try `bandmarket check --connect`, and restart the controller:\n\n"
        f"{controller_table}\n"
        "4. Give each customer its agent file and password with `bandmarket enroll ID`."
    )


def _for_shell(path: Path) -> str:
    return shlex.quote(str(path))
