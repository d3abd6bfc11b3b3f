"""`make record-release`: records what the code in this folder promises, under the name of its commit."""

import asyncio
import contextlib
import shutil
import subprocess
import tempfile
from pathlib import Path

import click
import pytest

from tests.releases import interfaces, ledgers, messages, outputs
from tests.releases.comparing import value_breaks
from tests.releases.folders import HERE, Release
from tests.support.machine import ROOT, command
from tests.support.postgres import running_postgres
from tests.support.servers import Mosquitto

_NOT_PRODUCT = [":!tests", ":!*.md", ":!Makefile", ":!.gitignore"]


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
    release.write(f"ledger-{name}", {"contents": contents, "resumed": resumed, "relearnt": relearnt})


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
    release.write("agent", agent)


def _git(*arguments):
    run = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True)
    if run.returncode:
        raise click.ClickException(f"git {' '.join(arguments)}: {run.stderr.strip()}")
    return run.stdout.strip()


if __name__ == "__main__":
    main()
