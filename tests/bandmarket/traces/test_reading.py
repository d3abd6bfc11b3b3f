import csv
import json

import click
import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from bandmarket.cli.traces import trace_options
from bandmarket.traces import Hints, read_trace
from bandmarket.traces.trace import TraceError
from tests.support.machine import shared

NOON = 1773403200


def series(times, values):
    return "timestamp,mbps\n" + "".join(f"{NOON + time},{value}\n" for time, value in zip(times, values, strict=True))


def test_a_folder_has_a_tenant_in_each_file_at_its_own_step_and_offset(tmp_path):
    (tmp_path / "fast.csv").write_text(series(range(0, 480, 60), range(8)))
    (tmp_path / "slow.csv").write_text(series(range(10, 480, 120), range(4)))
    (tmp_path / "README.txt").write_text("Exported in March.")
    trace = read_trace(tmp_path).trace
    assert (trace.names, trace.start, trace.step) == (("fast", "slow"), NOON, 60)
    assert_allclose(trace.mbps.T, [range(8), [0, 0, 1, 1, 2, 2, 3, 3]])


def test_the_bad_file_of_a_folder_is_named(tmp_path):
    (tmp_path / "acme.csv").write_text(series([0, 60], [1, "x"]))
    with pytest.raises(TraceError, match=r"acme\.csv: line 3"):
        read_trace(tmp_path)


@pytest.mark.parametrize("seed", range(10))
def test_jitter_changes_neither_the_step_nor_the_values(read, seed):
    times = 300 * np.arange(50) + np.random.default_rng(seed).integers(-4, 5, 50)
    trace = read(series(times, range(50))).trace
    assert (trace.start, trace.step, trace.mbps[:, 0].tolist()) == (NOON, 300, list(range(50)))


def test_a_command_describes_the_file_on_standard_error_or_fails_with_one_message(tmp_path):
    @click.command()
    @trace_options
    def peak(read):
        click.echo(read(tmp_path / "a.csv").mbps.max())

    (tmp_path / "a.csv").write_text(series([0, 60], [1, 2]))
    result = CliRunner().invoke(peak, ["--unit", "MB/s"])
    assert result.stdout == "16.0\n"
    assert "MB/s, as given; the file says mbps" in result.stderr
    result = CliRunner().invoke(peak, ["--unit", "furlongs"])
    assert (result.exit_code, result.stderr.count("\n")) == (1, 1)


def cells(delimiter, columns):
    def values(text):
        rows = list(csv.reader(text.splitlines(), delimiter=delimiter))[1:]
        return [cell for row in rows for cell in row[columns] if cell != "undefined"]

    return values


@pytest.mark.parametrize(
    ("name", "hints", "step", "scale", "values"),
    [
        (
            "grafana_wide_network_traffic_basic.csv",
            Hints(unit="bit/s", columns=("*",)),
            30,
            1e-6,
            cells(",", slice(1, None)),
        ),
        ("nab_ec2_network_in_257a54.csv", Hints(unit="bytes"), 300, 8e-6 / 300, cells(",", slice(1, None))),
        ("bitbrains_rnd_2013-8_vm1.csv", Hints(columns=("transmitted",)), 300, 8e-3, cells(";", slice(10, None))),
        (
            "query_range_matrix_netobserv_namespaces.json",
            Hints(unit="B/s"),
            360,
            8e-6,
            lambda text: [value for series in json.loads(text)["data"]["result"] for _, value in series["values"]],
        ),
        (
            "cloudwatch_get_metric_statistics_NetworkOut.json",
            Hints(),
            300,
            8e-6 / 300,
            lambda text: [point["Average"] for point in json.loads(text)["Datapoints"]],
        ),
    ],
)
def test_real_exports_keep_every_value(name, hints, step, scale, values):
    path = shared(f"exports/{name}")
    trace = read_trace(path, hints).trace
    assert trace.step == step
    assert_allclose(np.sort(trace.mbps[trace.mbps >= 0]), np.sort(np.array(values(path.read_text()), float)) * scale)
