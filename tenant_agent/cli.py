"""The `bandmarket-agent` command."""

from importlib.resources import files
from pathlib import Path

import click

from bandmarket_protocol.connection import probe
from bandmarket_protocol.topics import check_name
from bandmarket_runtime import logs, process
from bandmarket_runtime.commands import Commands, Number, config_option, connect_option, log_option
from bandmarket_runtime.config import load, write_starter
from tenant_agent.config import Config
from tenant_agent.daemon import serve
from tenant_agent.preview import preview

_config_option = config_option("agent.toml")


@click.group(cls=Commands)
def main() -> None:
    """Buy guaranteed bandwidth from a bandmarket pool."""


@main.command()
@_config_option
@click.option("--id", "name", default="acme", show_default=True, help="As in the controller's file.")
def init(config_file: Path, name: str) -> None:
    """Write a configuration file to start from."""
    try:
        check_name("the id", name)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--id") from None
    write_starter(config_file, files("tenant_agent") / "agent.toml", id=name)
    click.echo(f"Wrote {config_file}. Set its broker and utility, then try `bandmarket-agent check` and `run`.")


@main.command()
@_config_option
@log_option
def run(config_file: Path, log_format: str) -> None:
    """Answer the controller's quotes, until stopped."""
    logs.configure(as_json=log_format == "json")
    process.run(serve(config_file))


@main.command()
@_config_option
@connect_option
@click.option("--mean", type=Number(1e-6, 1e9), default=100.0, show_default=True, help="Demand to try, Mbit/s.")
@click.option("--sd", type=Number(0, 1e9), help="Its deviation.  [default: a fifth of the mean]")
def check(config_file: Path, connect: bool, mean: float, sd: float | None) -> None:
    """Check the configuration file, and show what each tenant would buy."""
    logs.configure()
    config = load(config_file, Config)
    endpoint = config.broker.endpoint()
    if connect:
        process.run(probe(endpoint))
    table = preview(config.utilities(config_file), mean, mean / 5 if sd is None else sd)
    click.echo(f"{config_file} is valid: agent {config.id!r} in pool {config.pool!r}, through {endpoint}\n\n{table}")
