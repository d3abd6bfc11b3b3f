"""What `bandmarket check` refuses of a shaped pool."""

import pytest

from bandmarket_runtime.errors import UserError
from controller import config
from tests.support.ledgers import bandmarket
from tests.support.pools import write_config

HTB = '[enforce.htb]\ninterface = "uplink"\n'
LINK = "[pool]\nlink_mbps = 100\n"
MANY = [f"10.0.{n // 256}.{n % 256}" for n in range(15_001)]


def write(folder, extra, *prefixes):
    return write_config(folder, extra=extra, tenants=[{"id": f"t{n}", "prefixes": p} for n, p in enumerate(prefixes)])


@pytest.mark.parametrize(
    ("extra", "prefixes", "words"),
    [
        (HTB, [["10.0.0.0/8"]], "needs pool.link_mbps"),
        ("[pool]\nlink_mbps = 3e6\n" + HTB, [["10.0.0.0/8"]], "at most 2,000,000"),
        (LINK + HTB, [["10.0.0.0/8"], []], "`prefixes` for tenant 't1'"),
        (LINK + HTB, [["10.0.0.1/8"]], "host bits set"),
        (LINK + HTB, [["example.org"]], "IPv4 or IPv6"),
        (LINK + HTB, [["fe80::%a b/64"]], "names a zone"),
        (LINK + HTB, [["10.0.0.0/8"], ["::/0", "10.9.0.0/16"]], "of tenant 't0' overlaps 10.9.0.0/16 of tenant 't1'"),
        (LINK + HTB, [["fd00::/64"], ["fd00::/64"]], "overlaps"),
        (LINK + HTB + 'recheck = "0s"', [["10.0.0.0/8"]], "longer than 0"),
        (LINK + HTB.replace("uplink", "uplink\\n"), [["10.0.0.0/8"]], "interface must be"),
    ],
)
def test_what_cannot_be_shaped_is_refused(tmp_path, extra, prefixes, words):
    with pytest.raises(UserError, match=words):
        config.load(write(tmp_path, extra, *prefixes))


def test_check_refuses_more_prefixes_than_the_tables_hold(tmp_path):
    done = bandmarket("check", "--config", write(tmp_path, LINK + HTB, MANY))
    assert done.exit_code
    assert "at most 15,000 IPv4 prefixes, not 15,001" in done.stderr


def test_more_tenants_than_there_are_handles_for_their_queues_are_refused(tmp_path):
    with pytest.raises(UserError, match="at most 12,000 tenants, not 12,001"):
        config.load(write(tmp_path, LINK + HTB, *([address] for address in MANY[:12_001])))
