import pytest

from tests.releases import interfaces
from tests.releases.comparing import assert_none, interface_breaks
from tests.releases.folders import RELEASES, each_recording


def test_the_known_releases_are_among_those_tested():
    assert {"56df473", "85f11ac"} <= {release.folder.name for release in RELEASES}


@each_recording
def test_the_python_api_is_kept(release):
    assert_none(interface_breaks(release.read("python_api"), interfaces.python_api()))


@each_recording
def test_commands_and_flags_are_kept(release):
    assert_none(interface_breaks(release.read("commands"), interfaces.commands()))


@each_recording
def test_configuration_keys_are_kept(release):
    assert_none(interface_breaks(release.read("configuration"), interfaces.configuration()))


@each_recording
@pytest.mark.parametrize("program", interfaces.COMMANDS)
def test_the_example_files_pass_check(release, program, tmp_path):
    assert_none(interfaces.check_examples(release, program, tmp_path))
