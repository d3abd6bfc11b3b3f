"""`bandmarket htb`: what the shaper would change on its interface now, and taking its qdisc off again.

Both read the kernel and not the controller, so they work after a crash too. Only commands go to standard output,
so that it can be piped to a shell.
"""

import click

from bandmarket_runtime.errors import UserError
from bandmarket_shaper.htb import device, kernel
from bandmarket_shaper.interface import Interface
from controller.config import Config
from controller.enforcement.shaping import ShapedInterface
from controller.ledger.store import existing_ledger
from controller.model.period import utc_now


def print_changes(config: Config) -> None:
    htb = config.enforce.htb
    assert htb
    with existing_ledger(config.ledger, config) as ledger:
        reservation = ledger.current(utc_now())
    if not reservation:
        raise UserError(f"pool {config.pool.name!r} has no reservation yet")
    commands = ShapedInterface(htb, config).needed(reservation)
    period = reservation.summary.period
    click.echo(f"Changes that {htb.interface} needs for {period}: {len(commands) or 'none'}", err=True)
    for command in commands:
        click.echo(kernel.spelled(command))


def remove_qdisc(interface: str) -> None:
    """In both directions, so that nothing stays behind if `ingress` has been switched since it was set up."""
    arriving = device.remove(Interface(interface, "source", {}, ingress=True))
    if arriving:
        click.echo(f"Removed our ifb and its filter from the ingress of {interface}.", err=True)
    try:
        leaving = device.remove(Interface(interface, "source", {}))
    except kernel.ForeignQdiscError:
        if arriving:
            return
        raise
    if leaving:
        click.echo(f"Removed our qdisc from {interface}.", err=True)
    elif not arriving:
        click.echo(f"{interface} has no qdisc of ours.", err=True)
