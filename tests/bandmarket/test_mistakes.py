"""Slips on the command line end in one message, before any work."""

import os
from pathlib import Path

import pytest
from click.testing import CliRunner

from bandmarket.cli import main


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # which `main` would otherwise leave set


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("replay t.csv --epsilon nan", "nan is not a number"),
        ("solve p.json --inertia nan", "nan is not a number"),
        ("demo --capacity nan", "nan is not a number"),
        ("replay t.csv --period 0s", "is no time at all"),
        (f"demo --periods {10**20}", "not in the range"),
        (f"history --last {10**20}", "not in the range"),
        ("history --from 2026-04-01 --to 2026-03-01", "--from must be before --to"),
        ("replay t.csv --out result --report ./result", "name the same file"),
        (f"replay t.csv --out {'x' * 300}", "x: "),
        ("compare p.json --report p.json", "is the input"),
        ("compare --trace t.csv --report t.csv", "is the input"),
        ("demo --deadline 6m", "6m is longer than 5m"),
        ("demo --unit B/s", "needs --trace"),
        ("compare --column acme", "needs --trace"),
    ],
)
def test_a_slip_is_named(line, message):
    result = CliRunner().invoke(main, line)
    assert result.exit_code in {1, 2}
    assert message in result.output


def test_an_output_that_cannot_be_written_is_refused_before_the_work(monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path) != Path())  # root may write anywhere
    assert "cannot be written" in CliRunner().invoke(main, "compare --report page.html").output


def test_a_replay_of_no_traffic_ranks_no_policy():
    Path("idle.csv").write_text("timestamp,acme\n" + "".join(f"2026-03-01T0{hour}:00Z,0\n" for hour in range(6)))
    said = " ".join(CliRunner().invoke(main, "replay idle.csv --guarantee-all").stdout.split())
    assert "no guaranteed demand" in said
    assert "best simple policy" not in said
