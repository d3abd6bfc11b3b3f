import json

import jsonschema
import pytest

from tests.releases import messages
from tests.releases.comparing import assert_none, metric_breaks, schema_breaks, value_breaks
from tests.releases.folders import RELEASES, each_recording
from tests.support.machine import ROOT


def assert_the_release_understands(release, sent, kinds):
    """Each of `kinds` was sent, on the release's topics, with its QoS and retain flag, and valid by its schema."""
    recorded = [message for conversation in release.read("conversations").values() for message in conversation]
    envelopes = {(message["topic"], message["qos"], message["retain"]) for message in recorded}
    # The release quoted no agent that was offline, but such an agent listens on this topic like any other.
    envelopes.add(("bandmarket/v1/default/agent/absent/quote", 0, False))
    for kind in kinds:
        assert messages.of_kind(kind, sent), f"no {kind} was sent"
        for message in messages.of_kind(kind, sent):
            assert (message["topic"], message["qos"], message["retain"]) in envelopes
            jsonschema.validate(message["payload"], release.read(f"schemas/{kind}"))


@each_recording
def test_the_schemas_have_only_gained_optional_fields(release):
    for path in sorted((release.folder / "schemas").iterdir()):
        today = json.loads((ROOT / "docs" / "schemas" / path.name).read_text())
        assert_none(schema_breaks(json.loads(path.read_text()), today, path.stem))


@each_recording
async def test_the_agent_answers_the_recorded_quotes_and_takes_the_grant(release, mosquitto, tmp_path):
    old = release.read("agent")
    new, sent = await messages.play_to_agent(release, release.read("conversations"), mosquitto, tmp_path)
    assert_the_release_understands(release, sent, ("presence", "reply", "usage"))
    behaviour = value_breaks(old["behaviour"], new["behaviour"], tolerance=1e-4)  # some replies come from a search
    assert_none([*behaviour, *metric_breaks(old["metrics"], new["metrics"])])


@pytest.mark.parametrize(
    ("release", "method"),
    [
        pytest.param(release, method, id=f"{release.folder.name}-{method}")
        for release in RELEASES
        for method in release.read("conversations")
    ],
)
async def test_the_controller_takes_the_recorded_presence_replies_and_usage(release, method, mosquitto, tmp_path):
    conversation = release.read("conversations")[method]
    period, sent = await messages.play_to_controller(release, method, conversation, mosquitto, tmp_path)
    assert_the_release_understands(release, sent, ("presence", "quote", "grant"))

    reply, usage = (messages.of_kind(kind, conversation)[0]["payload"] for kind in ("reply", "usage"))
    answered = {tenant["id"]: tenant["portion"] for tenant in period["tenants"] if tenant["answered"]}
    assert list(answered) == reply["tenants"]
    if "bids" not in reply:  # in a round of bids, the controller chooses the portions
        assert list(answered.values()) == pytest.approx(reply["portions"][0])

    # A tenant that was not measured counts with its forecast.
    measured = dict(zip(usage["tenants"], usage["mbps"], strict=True))
    realised = sum(tenant["portion"] * measured.get(tenant["id"], tenant["mean_mbps"]) for tenant in period["tenants"])
    assert period["realised_mbps"] == pytest.approx(realised)
