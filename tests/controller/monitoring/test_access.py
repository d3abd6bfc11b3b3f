import pytest
from msgspec import structs

from controller.config import Http

pytestmark = pytest.mark.asyncio(loop_scope="module")

TOKEN = {"Authorization": "Bearer sésame"}
OPEN = ("/", "/api/v1/status", "/api/v1/periods", "/metrics", "/healthz", "/readyz")


async def assert_only_the_pool_is_shown(site, **headers):
    for path in OPEN:
        status, body = await site.get(path, **headers)
        assert status == 200
        assert "acme" not in str(body)


async def test_a_configured_token_guards_tenants_even_on_loopback(guarded):
    await guarded.play_shaped({"acme": (100, 10)})
    await guarded.play()
    await guarded.play()
    await assert_only_the_pool_is_shown(guarded)
    for path in ("/api/v1/tenants", "/api/v1/tenant/periods?id=acme", "/api/v1/tenant/periods?id=acne"):
        assert (await guarded.get(path))[0] == 401
    assert (await guarded.api("tenant/periods?id=acme", **TOKEN))["id"] == "acme"
    assert (await guarded.api("tenants", Host="pool.example", **TOKEN))["total"] == 2
    assert 'tenant="acme"' in (await guarded.get("/metrics", **TOKEN))[1]


async def test_a_wrong_token_is_a_401_except_at_the_probes(guarded):
    for wrong in ("Bearer sesame", "Bearer sésame2", "Bearer"):
        for path in ("/api/v1/status", "/api/v1/periods", "/api/v1/tenants", "/metrics"):
            assert await guarded.get(path, Authorization=wrong) == (401, {"error": "the token is wrong"})
        assert await guarded.get("/healthz", Authorization=wrong) == (200, "ok\n")


async def test_reasons_need_the_token(guarded):
    await guarded.play()
    await guarded.disguise(problems={"demand": "no series for acme"})
    await assert_only_the_pool_is_shown(guarded)
    public, private = await guarded.api("status"), await guarded.api("status", **TOKEN)
    assert (public["problems"], public["latest"]["reason"]) == ([{"part": "demand", "reason": None}], None)
    assert private["problems"] == [{"part": "demand", "reason": "no series for acme"}]
    with guarded.broken_ledger():
        assert await guarded.get("/api/v1/periods") == (503, {"error": "the ledger cannot be read"})
        assert "no such table" in (await guarded.get("/api/v1/periods", **TOKEN))[1]["error"]


async def test_a_token_can_be_rotated_and_losing_it_opens_nothing(guarded, tmp_path):
    await guarded.play()
    (tmp_path / "token").write_text("fresh")
    assert (await guarded.get("/api/v1/tenants", **TOKEN))[0] == 401
    assert (await guarded.get("/api/v1/tenants", Authorization="bearer fresh"))[0] == 200
    (tmp_path / "token").unlink()
    assert (await guarded.get("/api/v1/tenants", Authorization="Bearer fresh"))[0] == 503
    await assert_only_the_pool_is_shown(guarded, Authorization="Bearer fresh")


async def test_off_loopback_without_a_token_tenants_are_refused(site):
    await site.play()
    await site.disguise(config=structs.replace(site.leader.cycle.config, http=Http(listen="0.0.0.0:9810")))
    for headers in ({}, TOKEN):
        await assert_only_the_pool_is_shown(site, **headers)
        status, body = await site.get("/api/v1/tenants", **headers)
        assert status == 403
        assert "http.token_file" in body["error"]


async def test_on_loopback_without_a_token_the_host_must_be_loopback_too(site):
    await site.play()
    for host in ("localhost", "LOCALHOST:9810", "127.0.0.1:9810", "[::1]:9810"):
        assert (await site.get("/api/v1/tenants", Host=host))[0] == 200
        assert 'tenant="acme"' in (await site.get("/metrics", Host=host))[1]
    for host in ("rebound.example:9810", "localhost.example", "127.0.0.1.example"):
        assert (await site.get("/api/v1/tenants", Host=host))[0] == 403
        assert (await site.get("/api/v1/tenant/periods?id=acme", Host=host))[0] == 403
        await assert_only_the_pool_is_shown(site, Host=host)
