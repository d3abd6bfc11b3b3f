"""`make record-release`: records what the code in this folder promises, under the name of its commit."""

import asyncio
import contextlib
import shutil
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import click
import pytest
import sqlalchemy as sa

from controller.ledger import forecasters
from tests.releases import billed, interfaces, ledgers, messages, outputs
from tests.releases.comparing import value_breaks
from tests.releases.folders import HERE, Release
from tests.support.ledgers import opened
from tests.support.machine import ROOT, command
from tests.support.postgres import running_postgres
from tests.support.servers import Mosquitto

_NOT_PRODUCT = [":!tests", ":!*.md", ":!Makefile", ":!.gitignore"]

# A forecaster's state is saved in parts of 1 MiB, so only some 500 tenants would fill a second one. A reader joins
# parts of any size, so small ones give a small recording that has several.
_PART_BYTES = 4096


@click.command()
@click.argument("commit", default="HEAD")
def main(commit):
    """Record the release COMMIT, whose product must be what is checked out."""
    name = _git("rev-parse", "--verify", "--short=7", f"{commit}^{{commit}}")
    if (HERE / name).exists():
        raise click.ClickException(f"{HERE / name} exists already, and a release is recorded only once")
    changed = _git("diff", "--name-only", name, "--", *_NOT_PRODUCT).split()
    changed += _git("ls-files", "--others", "--exclude-standard", "--", *_NOT_PRODUCT).split()
    if changed:
        raise click.ClickException(f"these files differ from {name}: {', '.join(changed)}")

    with tempfile.TemporaryDirectory() as scratch:
        release = Release(Path(scratch, name))
        try:
            record(release, lambda: Path(tempfile.mkdtemp(dir=scratch)))
        except pytest.skip.Exception as missing:
            raise click.ClickException(f"recording {missing}") from None
        _check_no_paths(release, scratch)
        shutil.move(release.folder, HERE / name)  # only a whole recording appears
    click.echo(f"Recorded {HERE / name}. Commit it, and never edit it.")


def record(release, new_folder):
    shutil.copytree(HERE / "inputs", release.inputs, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "docs" / "schemas", release.folder / "schemas")
    _record_interfaces(release, new_folder)
    _record_ledger(release, "sqlite", lambda: f"sqlite:///{new_folder()}/ledger.db", new_folder)
    with running_postgres() as server:
        _record_ledger(release, "postgresql", server.new_database, new_folder)
    _record_messages(release, new_folder)
    _record_billed_pools(release, new_folder)
    release.write(
        "printed", {line: outputs.command_output(release, line, new_folder()) for line in outputs.COMMAND_LINES}
    )
    release.write("cycle-log", outputs.cycle_log(new_folder()))
    release.write("controller", asyncio.run(outputs.controller_output(release, outputs.ROUTES, new_folder())))


def _record_interfaces(release, new_folder):
    for program in interfaces.COMMANDS:
        command(program, "init", "--config", release.inputs / "examples" / f"{program}.starter.toml", check=True)
        if keys := interfaces.keys_without_example(release, program):
            raise click.ClickException(f"add these keys of {program} to {HERE / 'inputs/examples'}: {', '.join(keys)}")
        if complaints := interfaces.check_examples(release, program, new_folder()):
            raise click.ClickException("\n".join(complaints))
    for name, subcommand in interfaces.commands()["parts"]["bandmarket"]["parts"].items():
        recorded = any(line.startswith(f"{name} ") for line in outputs.COMMAND_LINES)
        if "--json" in subcommand.get("parts", ()) and not recorded:
            raise click.ClickException(f"add `{name} --json` to COMMAND_LINES in {HERE / 'outputs.py'}")
    release.write("python_api", interfaces.python_api())
    release.write("commands", interfaces.commands())
    release.write("configuration", interfaces.configuration())


def _record_ledger(release, name, new_database, new_folder):
    url = new_database()
    contents = ledgers.contents(asyncio.run(ledgers.write(release, new_folder(), url)))
    pools = {pool: _write_billed_pool(release, pool, url, new_folder) for pool in billed.POOLS}
    _check_every_column_is_used(url)
    ledgers.store(release, url)
    release.write(f"ledger-{name}", {"contents": contents})

    def next_forecast(history, *, saved):
        copy = new_database()
        ledgers.restore(release, copy)
        if not saved:
            ledgers.drop_saved_forecaster(copy)
        pool_file = release.pool_file(new_folder(), ledger=copy, history=history)
        return asyncio.run(ledgers.carry_on(pool_file, contents["history"]))

    resumed = next_forecast(ledgers.SHORT_HISTORY, saved=True)
    forgetful = next_forecast(ledgers.SHORT_HISTORY, saved=False)
    assert list(value_breaks(resumed, forgetful, tolerance=0.01)), "the saved forecaster must make a difference"
    relearnt = next_forecast("28d", saved=False)

    def next_billed_forecast(pool, *, saved):
        copy = new_database()
        ledgers.restore(release, copy)
        if not saved:
            ledgers.drop_saved_forecaster(copy, pool)
        pool_file = billed.pool_file(release, pool, new_folder(), ledger=copy, history=ledgers.SHORT_HISTORY)
        return asyncio.run(ledgers.carry_on(pool_file, pools[pool]["contents"]["history"]))

    for pool, recorded in pools.items():
        recorded["resumed"] = next_billed_forecast(pool, saved=True)
        forgetful = next_billed_forecast(pool, saved=False)
        for part in ("tenants", "links") if pool == "network" else ("tenants",):
            differences = value_breaks(recorded["resumed"][part], forgetful[part], tolerance=0.01)
            assert list(differences), f"the saved forecaster must make a difference to the {part} of {pool}"
        assert recorded["resumed"]["tenants"]["backup"]["basis"] == "booked"
    release.write(f"ledger-{name}", {"contents": contents, "resumed": resumed, "relearnt": relearnt, "pools": pools})


def _write_billed_pool(release, pool, url, new_folder):
    folder = new_folder()
    with mock.patch.object(forecasters, "PART_BYTES", _PART_BYTES):
        asyncio.run(billed.write(release, pool, folder, url))
    if url.startswith("sqlite"):  # the agent's record does not depend on the kind of ledger
        shutil.copy(folder / billed.RECORD, billed.stored_record(release, pool))
    contents = billed.contents(release, pool, new_folder(), url)
    _check_billed_contents(pool, contents)
    return {"contents": contents}


def _check_billed_contents(pool, contents):
    periods, bill = contents["history"], contents["month's bill"]
    tenants = contents["history of each tenant"]
    received = [period for own in tenants.values() for period in own]
    assert {period["demand_known"] for period in received} >= {"measured", "lower_bound", "probed"}
    assert {period["short"] for period in received if period["demand_known"] == "lower_bound"} == {True, False}
    assert any(period["undelivered_mbps"] for period in periods)
    assert {period["heard_tenants"] for period in periods} == {0, 3}
    assert any(tenant["basis"] == "booked" for period in periods for tenant in period["tenants"])
    assert [booking["id"] for booking in contents["status"]["bookings"]] == ["next", "tomorrow"]
    assert len(tenants["store"]) == len(periods), "the renamed tenant must have the periods of both its ids"
    assert bill["currency"] == "EUR"
    assert all(bill[amount] > 0 for amount in ("charges", "credit", "monthly_fee", "scarcity_rent", "missed_periods"))
    assert len(contents["statements"]) == len(tenants)
    assert any(row["credit"] for rows in contents["statements"].values() for row in rows)
    scarce = {link: any(one["scarcity_price"] for one in own) for link, own in contents["history of each link"].items()}
    assert scarce == ({"uplink": False, "north": True, "south": False} if pool == "network" else {pool: True})


def _check_every_column_is_used(url):
    """This asks the database for its columns, so it also notices those of a migration that nobody has recorded yet."""
    with opened(url) as database, database.reading() as connection:
        tables = sa.MetaData()
        tables.reflect(connection)
        columns = [column for table in tables.sorted_tables for column in table.columns]
        empty = [str(column) for column in columns if not connection.scalar(sa.select(sa.func.count(column)))]
        parts = tables.tables["forecaster_parts"]
        assert set(connection.scalars(sa.select(parts.c.pool))) == set(billed.POOLS)
    if empty:
        raise click.ClickException(f"have `write` in {HERE / 'billed.py'} store something in {', '.join(empty)}")


def _record_billed_pools(release, new_folder):
    for pool in billed.POOLS:
        folder = new_folder()
        with Mosquitto(folder) as broker:
            controller = asyncio.run(billed.controller_output(release, pool, billed.ROUTES, broker, folder))
        assert bool(controller["link series"]) == (pool == "network")
        answers = [message["payload"] for message in messages.of_kind("bookings", controller["booking messages"])]
        assert [len(answer["bookings"]) for answer in answers] == [2, 1, 0, 1, 2]

        agent = billed.agent_output(release, pool, new_folder())
        assert all(tenant["lease"] for tenant in agent["status"]["tenants"])
        assert agent["status"]["tenants"][0]["budget_used"] > 0
        assert all(any(tenant[amount] for tenant in agent["bill"]["tenants"]) for amount in ("charges", "monthly_fee"))
        release.write(f"pool-{pool}", {"controller": controller, "agent": agent})


def _check_no_paths(release, scratch):
    for path in release.folder.rglob("*"):
        if path.is_file() and any(str(folder).encode() in path.read_bytes() for folder in (scratch, ROOT)):
            raise click.ClickException(f"{path.name} would hold a path of this machine")


def _record_messages(release, new_folder):
    @contextlib.contextmanager
    def fresh_broker():
        """One for each conversation, so that none hears what another has retained."""
        folder = new_folder()
        with Mosquitto(folder) as broker:
            yield broker, folder

    conversations = {}
    for method in messages.METHODS:
        with fresh_broker() as (broker, folder):
            conversations[method] = asyncio.run(messages.converse(release, method, broker, folder))
    release.write("conversations", conversations)
    with fresh_broker() as (broker, folder):
        agent, _ = asyncio.run(messages.play_to_agent(release, conversations, broker, folder))
    assert agent["behaviour"]["grant file"]["leases"]
    release.write("agent", agent)


def _git(*arguments):
    run = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True)
    if run.returncode:
        raise click.ClickException(f"git {' '.join(arguments)}: {run.stderr.strip()}")
    return run.stdout.strip()


if __name__ == "__main__":
    main()
