import contextlib

import pytest

from tests.support.namespaces import made_namespace
from tests.support.shaping import Host, Network


@pytest.fixture
def host():
    with made_namespace() as name:
        host = Host(name)
        host.batch("ip", "link add name uplink type veth peer name downlink", "link set uplink up", "link set lo up")
        yield host


@pytest.fixture
def network(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Network(stack, tmp_path, *(Host(stack.enter_context(made_namespace())) for _ in range(3)))
