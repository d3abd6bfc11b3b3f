"""The share that a round heard, wherever an operator looks for it."""

import asyncio
import dataclasses
import json
import logging

import pytest

from controller.enforcement.hooks import hook_body
from controller.model.reservation import Hearing
from tenant_agent.core import AgentCore
from tests.support.ledgers import bandmarket
from tests.support.pools import patient_config, play_until, running_pool

FIELDS = ("online_tenants", "heard_tenants", "heard_share")


async def test_an_unheard_tenant_shows_in_the_ledger_the_log_the_commands_and_the_metrics(
    tmp_path, monkeypatch, caplog
):
    answer = AgentCore.answer_quote
    monkeypatch.setattr(AgentCore, "answer_quote", lambda agent, *quote: agent.id == "deaf" or answer(agent, *quote))
    caplog.set_level(logging.INFO)
    tenants = [{"id": "acme"}, {"id": "deaf"}, {"id": "away"}]
    path = patient_config(tmp_path, tenants=tenants)
    async with running_pool(path) as pool:
        await pool.join("acme")
        await pool.join("deaf")
        await play_until(pool, lambda round_: round_.conclusion().decision.converged)
        metrics = ("tenants_online", "tenants_heard", "heard_ratio", "rounds_heard_too_few_total")
        assert list(map(pool.metric, metrics)) == [2, 1, pytest.approx(2 / 3), 1]

    async def printed(*arguments):
        return (await asyncio.to_thread(bandmarket, *arguments, "--config", path)).stdout

    stored = json.loads(await printed("history", "--json"))
    assert [stored[name] for name in FIELDS] == [2, 1, pytest.approx(2 / 3)]
    assert (await printed("history")).split()[-1] == "66%"
    status = await printed("status")
    assert "1 of 3 answered; heard 1 of 2 online" in status
    for text in (status, caplog.text):
        assert "66% heard" in text
        assert "lengthen schedule.deadline" in text


async def test_a_period_from_before_the_figures_reaches_hooks_as_it_did_then(tmp_path):
    async with running_pool(patient_config(tmp_path)) as pool:
        new = await pool.play()
    old = dataclasses.replace(new, summary=dataclasses.replace(new.summary, **dict.fromkeys(FIELDS)))
    assert json.loads(hook_body(new)).keys() - json.loads(hook_body(old)).keys() == set(FIELDS)
    assert "heard" not in new.summary.sentence()  # nobody was online


@pytest.mark.parametrize(("share", "percent"), [(0.9499, 94), (0.95, 95), (0.29, 29), (0.9999, 99), (1, 100)])
def test_the_share_is_rounded_down(share, percent):
    assert Hearing(2, 1, share).percent == percent
