"""The `bandmarket` command. Each subcommand imports what it needs when it runs, to keep `--help` quick."""

import os

import click

from bandmarket.cli import bill, compare, demo, operate, replay, shaping, solve
from bandmarket.cli.provision import broker, enroll
from bandmarket_runtime.commands import Commands, reload


@click.group(
    cls=Commands,
    commands=[
        demo.demo,
        operate.init,
        operate.run,
        operate.check,
        reload,
        operate.status,
        operate.history,
        bill.bill,
        operate.backup,
        shaping.htb,
        broker,
        enroll,
        solve.solve,
        replay.replay,
        replay.import_,
        compare.compare,
    ],
)
@click.version_option(package_name="bandmarket", message="%(version)s")
def main() -> None:
    """Sell guaranteed bandwidth on a shared link. Start with `bandmarket demo`."""
    # The matrices here are narrow: more threads only spin, and take cores from the broker and the agents.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
