import pytest

from bandmarket_runtime.errors import UserError
from controller import config
from controller.sources.range_query import check_prometheus
from tests.support.machine import free_port
from tests.support.pools import write_config
from tests.support.servers import Prometheus

ACME = 'label_replace(vector(7), "tenant", "acme", "", "")'


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with Prometheus(tmp_path_factory.mktemp("prometheus")) as prometheus:
        yield prometheus.url


async def check(folder, url, query, throttled_query=None):
    extra = f"[prometheus]\nurl = '{url}'\nunit = 'Mbit/s'\nquery = '{query}'\n"
    extra += f"throttled_query = '{throttled_query}'\n" if throttled_query else ""
    loaded = config.load(write_config(folder, extra=extra))
    return await check_prometheus(loaded.prometheus, loaded)


async def test_the_check_counts_the_tenants(tmp_path, url):
    assert await check(tmp_path, url, ACME) == f"{url} has demand for 1 of 2 tenants"
    assert (await check(tmp_path, url, ACME, "drops")).endswith("throttled_query has values for 0")


@pytest.mark.parametrize(
    ("query", "throttled_query", "cause"),
    [
        ("rate(", None, "refused the query: .*unclosed left parenthesis"),
        (ACME, "rate(", "refused the throttled_query: .*unclosed left parenthesis"),
        (ACME, "vector(1)", "throttled_query have no `tenant` label"),
        ("misspelt", None, "has no series for the query"),
        ("vector(1)", None, "the query have no `tenant` label"),
        (ACME.replace("acme", "ACME"), None, "one series has 'ACME'"),
        (f"-{ACME}", None, "NaN, negative"),
    ],
)
async def test_the_check_says_why_queries_cannot_work(tmp_path, url, query, throttled_query, cause):
    with pytest.raises(UserError, match=cause):
        await check(tmp_path, url, query, throttled_query)


async def test_the_check_says_that_the_server_is_down_or_the_path_wrong(tmp_path, url):
    with pytest.raises(UserError, match="cannot reach"):
        await check(tmp_path, f"http://127.0.0.1:{free_port()}", ACME)
    with pytest.raises(UserError, match=r"answered 404 .* page not found"):
        await check(tmp_path, f"{url}/wrong", ACME)
