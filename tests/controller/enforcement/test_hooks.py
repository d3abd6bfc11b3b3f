import base64
import hmac
import json
import sys
import threading

import pytest

from tests.support.machine import until
from tests.support.pools import running_pool, write_config
from tests.support.web import web_server


def webhook(folder, url):
    (folder / "secret").write_text("whsec_" + base64.b64encode(b"the key").decode() + "\n")
    return write_config(folder, extra=f'[enforce.webhook]\nurl = "{url}/hook"\nsecret_file = "secret"')


async def test_a_webhook_is_signed_and_retried_under_one_key(tmp_path, caplog):
    calls = []
    with web_server(lambda headers, body: calls.append((headers, body)) or (500 if len(calls) < 3 else 204, "")) as url:
        async with running_pool(webhook(tmp_path, url)) as pool:
            reservation = await pool.play()
            await until(lambda: pool.metric("failing", part="webhook"))
            await until(lambda: pool.metric("enforcements_total", enforcer="webhook", result="applied"))
            assert not pool.metric("failing", part="webhook")
    assert len(calls) == 3
    assert len({headers["Idempotency-Key"] for headers, _ in calls}) == 1
    headers, body = calls[-1]
    signed = f"{headers['Webhook-Id']}.{headers['Webhook-Timestamp']}.".encode() + body
    assert headers["Webhook-Signature"] == "v1," + base64.b64encode(hmac.digest(b"the key", signed, "sha256")).decode()
    assert json.loads(body) == reservation.to_json()
    assert caplog.text.count("answered 500") == 1


async def test_a_hanging_webhook_delays_neither_the_next_commit_nor_its_delivery(tmp_path):
    starts, release = [], threading.Event()

    def respond(headers, body):
        starts.append(json.loads(body)["period_start"])
        release.wait(None if len(starts) == 1 else 0)
        return 200, ""

    with web_server(respond) as url:
        async with running_pool(webhook(tmp_path, url)) as pool:
            first = await pool.play()
            await until(lambda: starts)
            second = await pool.play()
            await until(lambda: pool.metric("enforcements_total", enforcer="webhook", result="applied"))
            assert pool.metric("enforcements_total", enforcer="webhook", result="failed") == 1
        release.set()
    assert starts == [str(first.summary.period), str(second.summary.period)]


async def test_a_command_gets_names_as_data_and_runs_again_after_a_restart(tmp_path):
    name, copy = "$(touch pwned); <b>'\"", tmp_path / "copy.json"
    run = [
        sys.executable,
        "-c",
        f"import sys, pathlib; pathlib.Path({str(copy)!r}).write_bytes(sys.stdin.buffer.read())",
    ]
    path = write_config(
        tmp_path, tenants=[{"id": name, "agent": "a"}], extra=f"[enforce.command]\nrun = {json.dumps(run)}"
    )
    for restarted in (False, True):
        async with running_pool(path) as pool:
            if not restarted:
                await pool.play()
            await until(lambda: pool.metric("enforcements_total", enforcer="command", result="applied"))
        assert json.loads(copy.read_text())["tenants"][0]["id"] == name
        copy.unlink()


@pytest.mark.parametrize(
    ("run", "reason"),
    [
        (["sh", "-c", "echo no route >&2; exit 3"], "sh exited with 3: no route"),
        (["sleep", "60"], "sleep did not end within 0.1 s"),
        (["/nowhere"], "cannot run /nowhere: No such file or directory"),
    ],
)
async def test_a_failing_command_is_shown_and_the_commit_stands(tmp_path, run, reason):
    extra = f'[enforce.command]\nrun = {json.dumps(run)}\ntimeout = "{"100ms" if "sleep" in run else "20s"}"'
    async with running_pool(write_config(tmp_path, extra=extra)) as pool:
        await pool.play()
        assert await until(lambda: pool.controller.snapshot().problems.get("command")) == reason
        assert len(pool.controller.ledger.summaries()) == 1
