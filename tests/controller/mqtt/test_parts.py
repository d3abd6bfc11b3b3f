"""Large agents behind a broker that limits the size of a packet."""

from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs

from bandmarket_protocol.broker import Broker
from bandmarket_protocol.messages import Booking, BookingAnswer, Grant, MessageError, Quote, Reply
from bandmarket_protocol.sizes import SMALLEST_MESSAGE_BYTES as LIMIT
from bandmarket_protocol.sizes import LimitDetector, packet_bytes
from controller.mqtt.translation import Parts
from tenant_agent import Logarithmic
from tenant_agent.grants import GrantParts
from tests.support.machine import until
from tests.support.pools import PATIENT, running_pool, write_config
from tests.support.released import released_agent
from tests.support.servers import Mosquitto

NOW = datetime(2026, 3, 1, tzinfo=UTC)
LONGEST = -1.2345678901234567e-100


def parts():
    return Parts(SimpleNamespace(known_limit=LIMIT, part_bytes=LIMIT))


def quote_for(names):
    ones = [1.0] * len(names)
    return Quote(round="r", sequence=2, expires_at=NOW, tenants=names, mean_mbps=ones, sd_mbps=ones, prices=[ones] * 9)


def answer(quote, left_out=()):
    names = [name for name in quote.tenants if name not in left_out]
    numbers = [LONGEST] * len(names)
    return Reply(round="r", sequence=quote.sequence, tenants=names, portions=[numbers] * 9, max_charges=numbers or None)


def grant_for(count):
    names, numbers = [f"t{row}" for row in range(count)], [row + 1 / 3 for row in range(count)]
    columns = dict.fromkeys(("portions", "rates_mbps", "prices", "charges"), numbers)
    return Grant(
        period_start=NOW, expires_at=NOW, status="converged", fence=1, tenants=names, answered=[True] * count, **columns
    )


@settings(max_examples=10)
@given(st.integers(60, 400), st.text(min_size=1, max_size=120), st.integers(0, 400), st.randoms(use_true_random=True))
def test_every_part_and_its_reply_fit_and_the_replies_join_in_any_order(count, stem, left_out, chance):
    names = [f"{stem * (row % 3 == 0)}{row}" for row in range(count)]
    splitter, quote = parts(), quote_for(names)
    sent = splitter.of_quote("a", quote)
    replies = [answer(part, names[:left_out]) for part in sent]
    assert max(map(packet_bytes, [*sent, *replies])) <= LIMIT
    chance.shuffle(replies)
    *early, last = replies
    assert not any(splitter.whole_reply("a", reply) for reply in early * 2)
    assert [part.sequence for part in splitter.of_quote("a", quote)] == [last.sequence]
    assert splitter.whole_reply("a", last) == answer(quote, names[:left_out])


def test_replies_that_do_not_fit_together_are_malformed():
    splitter = parts()
    first, second = splitter.of_quote("a", quote_for([f"t{row}" for row in range(70)]))
    with pytest.raises(MessageError):
        splitter.whole_reply("a", structs.replace(answer(second), sequence=first.sequence))
    splitter.whole_reply("a", answer(first))
    with pytest.raises(MessageError):
        splitter.whole_reply("a", structs.replace(answer(second), portions=answer(second).portions[:3]))


def test_a_grant_is_used_only_when_all_its_parts_have_come():
    splitter, joiner, grant = parts(), GrantParts(), structs.replace(grant_for(900), renamed={"t0": "t899"})
    first, second, *rest = splitter.of_grant("a", grant, joins=True, online=True)
    assert not any(map(joiner.whole, [first, *rest]))
    assert list(filter(None, map(joiner.whole, [first, second, second, *rest]))) == [grant]


def test_what_cannot_be_split_is_shortened_or_refused(caplog):
    splitter = parts()
    (shortened,) = splitter.of_grant("old", grant_for(280), joins=False, online=True)
    assert packet_bytes(shortened) <= LIMIT < packet_bytes(grant_for(280))
    assert shortened.charges == pytest.approx(grant_for(280).charges, rel=1e-6)
    assert [splitter.of_grant("old", grant_for(900), joins=False, online=True) for _ in range(2)] == [[], []]
    assert caplog.text.count("'old' gets no grant") == 1
    bookings = [Booking(id="b", tenant="t", mbps=1, start=NOW, end=NOW)] * 300
    assert "size limit" in splitter.fitting_answer(BookingAnswer(request="r", bookings=bookings)).refusal


def test_a_hang_up_is_not_blamed_on_a_size_that_passed_or_was_sent_long_ago():
    detector = LimitDetector()
    detector.accepted(detector.sent("topic", 50_000, 0))
    assert detector.explain(0) is None
    detector.sent("topic", 50_000, 0)
    assert detector.explain(20) is None


def large_pool(folder, broker, count, limit=None):
    names = [f"tenant-{row}" for row in range(count)]
    tenants = [{"id": name, "agent": "large", "expected_mbps": 10 + row / 7} for row, name in enumerate(names)]
    path = write_config(folder, tenants=[*tenants, "small"], broker=broker.url, extra=PATIENT)
    if limit:
        path.write_text(path.read_text().replace("[broker]\n", f"[broker]\nmax_message_bytes = {limit}\n"))
    return path, names


@pytest.mark.parametrize(("count", "limit", "configured"), [(2000, 128 * 1024, None), (800, LIMIT, LIMIT)])
async def test_a_large_agent_takes_part_under_a_size_limit(tmp_path, caplog, count, limit, configured):
    with Mosquitto(tmp_path, f"allow_anonymous true\nmax_packet_size {limit}") as broker:
        path, names = large_pool(tmp_path, broker, count, configured)
        async with running_pool(path) as pool:
            await pool.join("small")
            own = Broker(url=broker.url, max_message_bytes=configured)
            agent = await pool.join("large", dict.fromkeys(names, Logarithmic(0.3)), broker=own)
            reservation = await pool.play()
            await until(lambda: agent.lease(names[0]))
            assert [agent.lease(name).charge for name in names] == list(reservation.charges[:count])
            agent.report(dict.fromkeys(names, 100 / 3))
            await until(lambda: not agent._core.unsent_reports)
            await pool.play()
            assert (await pool.play()).mean_mbps[:count] == pytest.approx(100 / 3)
    assert (reservation.summary.status, reservation.answered.all()) == ("converged", True)
    assert "lost the broker" not in caplog.text


@pytest.mark.parametrize(("limit", "too_large"), [(20_000, "quote"), (45_000, "reply")])
async def test_a_limit_that_nobody_configured_is_named_and_then_kept(tmp_path, caplog, limit, too_large):
    with Mosquitto(tmp_path, f"allow_anonymous true\nmax_packet_size {limit}") as broker:
        path, names = large_pool(tmp_path, broker, 300)
        async with running_pool(path) as pool:
            await pool.join("small")
            await pool.join("large", dict.fromkeys(names, Logarithmic(0.3)))
            for _ in range(5):
                await until(lambda: len(pool.leader.gateway.online) == 2)
                reservation = await pool.play()
    assert reservation.answered.all()
    assert f"to bandmarket/v1/default/agent/large/{too_large}, so its size limit is the likely cause" in caplog.text
    assert "Unspecified error" not in caplog.text


@pytest.mark.services
async def test_the_released_agent_with_2000_tenants_takes_part_under_128_kib(tmp_path, caplog):
    with Mosquitto(tmp_path, "allow_anonymous true\nmax_packet_size 131072") as broker:
        path, names = large_pool(tmp_path, broker, 2000, 131072)
        with released_agent(tmp_path, broker.url, "large", names) as released:
            async with running_pool(path) as pool:
                await pool.join("small")
                await until(lambda: "large" in pool.leader.gateway.online)
                assert (await pool.play()).answered.all()
                await until(lambda: "2000 leases" in released.output)
    assert "lost the broker" not in caplog.text
