"""`bandmarket htb`."""

from pathlib import Path

import click

from bandmarket.cli import options


@click.command()
@options.config
@click.option("--remove", is_flag=True, help="Take bandmarket's qdisc off the interface instead.")
def htb(config_file: Path, remove: bool) -> None:
    """Print the tc commands that the shaper needs now.

    They are the changes that the interface in [enforce.htb] needs for the reservation in force. None of them is run.
    """
    from bandmarket_shaper.htb import changes, kernel
    from controller.config import load
    from controller.enforcement.shaping import ShapedInterface
    from controller.ledger.store import existing_ledger
    from controller.model.period import utc_now

    config = load(config_file)
    if not config.enforce.htb:
        raise click.ClickException(f"{config_file} has no [enforce.htb] section")
    interface = config.enforce.htb.interface
    if remove:
        ours = kernel.read(interface)
        if ours:
            kernel.run([changes.removal(interface)])
        click.echo(f"Removed our qdisc from {interface}." if ours else f"{interface} has no qdisc of ours.", err=True)
        return

    with existing_ledger(config.ledger, config) as ledger:
        reservation = ledger.current(utc_now())
    if not reservation:
        raise click.ClickException(f"pool {config.pool.name!r} has no reservation yet")
    commands = ShapedInterface(config.enforce.htb, config).needed(reservation)
    click.echo(f"Changes that {interface} needs for {reservation.summary.period}: {len(commands) or 'none'}", err=True)
    click.echo("".join(f"tc {command}\n" for command in commands), nl=False)
