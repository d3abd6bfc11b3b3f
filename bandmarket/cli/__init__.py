"""The `bandmarket` command.

A subcommand declares its options, refuses those that do not go together, and calls the module that does the work, in
`operations`, `provisioning` or `offline`. It imports that module only when it runs, since numpy, pandas and SQLAlchemy
would make `--help` slow.

A result has `describe()` for people and `to_json()` for programs, and `show` prints the one that was asked for.
"""

import os

import click

from bandmarket.cli import demo, operate, provision, replay, solve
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
        operate.bill,
        operate.backup,
        operate.htb,
        provision.broker,
        provision.enroll,
        solve.solve,
        replay.replay,
        operate.import_,
        solve.compare,
    ],
)
@click.version_option(package_name="bandmarket", message="%(version)s")
def main() -> None:
    """Sell guaranteed bandwidth on a shared link. Start with `bandmarket demo`.

    The link is the pool, and those who buy are its tenants. For each period, 10 minutes by default, each tenant has a
    portion of its demand guaranteed. The controller reserves enough bandwidth for all portions together, and records
    that reservation in its database, the ledger. A tenant may run an agent, which buys for it through an MQTT broker.
    """
    # The matrices here are narrow: more threads only spin, and take cores from the broker and the agents.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
