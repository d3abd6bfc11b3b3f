import json

import jsonschema

from bandmarket_protocol.messages import Grant, Quote, Reply, Usage, decode
from bandmarket_protocol.schemas import schemas
from tests.support.machine import ROOT, Process, program, until
from tests.support.manual import blocks, page
from tests.support.pools import patient_config, running_pool


def test_the_published_schemas_are_those_of_the_code():
    assert {path.name: path.read_text() for path in (ROOT / "docs/schemas").iterdir()} == schemas()


def test_the_examples_on_the_protocol_page_are_valid():
    examples = blocks(page("protocol"), "json")
    for kind, example in zip((Quote, Reply, Grant, Usage), examples, strict=True):
        jsonschema.validate(json.loads(example), json.loads(schemas()[f"{kind.__name__.lower()}.json"]))
        assert decode(example.encode(), kind).tenants == ["acme"]


async def test_an_agent_in_another_language_takes_part_in_a_round(tmp_path, mosquitto):
    for name in ("jq", "mosquitto_sub", "mosquitto_pub"):
        program(name)
    tenants = [{"id": "large", "agent": "shell", "expected_mbps": 900}, {"id": "small", "agent": "shell"}, "bolt"]
    async with running_pool(patient_config(tmp_path, tenants=tenants, broker=mosquitto.url)) as pool:
        await pool.join("bolt")
        for value, portion in ((0.1, 0), (5, 1)):
            arguments = (ROOT / "examples/agent.sh", "shell", value, "-h", "127.0.0.1", "-p", mosquitto.port)
            with Process(tmp_path / f"{value}.log", *arguments) as shell:
                await until(lambda: "shell" in pool.leader.gateway.online)
                reservation = await pool.play()
                await until(lambda: str(reservation.summary.period) in shell.output)  # noqa: B023
            await until(lambda: "shell" not in pool.leader.gateway.online)
            assert (reservation.summary.status, reservation.answered.all()) == ("converged", True)
            assert list(reservation.portions[:2]) == [portion] * 2
