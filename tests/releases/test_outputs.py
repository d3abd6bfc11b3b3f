import pytest

from tests.releases import outputs
from tests.releases.comparing import assert_none, column_breaks, metric_breaks, shape_breaks, value_breaks
from tests.releases.folders import RELEASES, each_recording


@pytest.mark.parametrize(
    ("release", "line"),
    [
        # Those that take no pool's file are the replays, the demo and the like.
        pytest.param(
            release, line, id=f"{release.folder.name}-{line}", marks=() if "--config" in line else pytest.mark.slow
        )
        for release in RELEASES
        for line in release.read("printed")
    ],
)
def test_a_command_prints_the_same_fields_and_columns(release, line, tmp_path):
    old, new = release.read("printed")[line], outputs.command_output(release, line, tmp_path)
    assert new["exit code"] == old["exit code"]
    assert_none([*shape_breaks(old["json"], new["json"], line), *column_breaks(old["columns"], new["columns"], line)])


@each_recording
def test_a_cycle_logs_the_same_fields(release, tmp_path):
    assert_none(shape_breaks(release.read("cycle-log"), outputs.cycle_log(tmp_path), "the log"))


@each_recording
async def test_the_controller_keeps_its_routes_metrics_and_hooks(release, tmp_path):
    old = release.read("controller")
    new = await outputs.controller_output(release, old["routes"], tmp_path)

    # The recording is of a period that was sent again after a restart. When that release first sent a period, at its
    # commit, nothing was realised yet. So its receivers have met null too, and a repeat is now that same body.
    unscored = {"$.realised_mbps": ["null", "number"]}
    breaks = [
        *metric_breaks(old["metrics"], new["metrics"]),
        *value_breaks(old["webhook headers"], new["webhook headers"], "webhook headers"),
        *shape_breaks(old["webhook body"] | unscored, new["webhook body"], "webhook body"),
        *shape_breaks(old["command input"] | unscored, new["command input"], "command input"),
        *answer_breaks(old["without a token"], new["without a token"], "without a token"),
    ]
    for route, answer in old["routes"].items():
        breaks += answer_breaks(answer, new["routes"][route], route)
    assert_none(breaks)


def answer_breaks(old, new, place):
    return [*value_breaks(old["head"], new["head"], place), *shape_breaks(old["json"], new["json"], place)]
