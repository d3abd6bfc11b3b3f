"""Which links form a tree that HTB can shape."""

import pytest

from bandmarket_runtime.errors import UserError
from controller.config import load
from tests.support.sites import LINKS, ROUTES, chain, configure


@pytest.mark.parametrize(
    ("links", "routes", "complaint"),
    [
        (
            LINKS,
            ROUTES | {"bolt": ["uplink", "east", "west"]},
            "'west' and 'east' overlap: tenant 'bolt'.*webhook.*command",
        ),
        (*chain(7), "at most 6 links, but link 'hop6'"),
        (LINKS | {"uplink": {}}, ROUTES, "needs capacity_mbps for link 'uplink'"),
        (LINKS, {"acme": ["east"], "cask": ["west"]}, r"\('west', 'east'\) add up to 46 Mbit/s"),
        (LINKS | {"west": {"prefixes": ["10.1.0.0/24"]}}, ROUTES, "of link 'west' overlaps .* of link 'east'"),
        (LINKS | {"west": {"prefixes": ["nowhere"]}}, ROUTES, "'nowhere' does not appear"),
    ],
    ids=["overlap", "too deep", "no capacity", "too much capacity", "shared addresses", "no prefix"],
)
def test_links_that_htb_cannot_shape_are_refused(tmp_path, links, routes, complaint):
    with pytest.raises(UserError, match=complaint):
        load(configure(tmp_path, links, routes))


def test_split_traffic_is_no_tree(tmp_path):
    path = configure(tmp_path)
    path.write_text(path.read_text().replace('["west", "uplink"]', "{ uplink = 1, east = 0.5, west = 0.5 }"))
    with pytest.raises(UserError, match=r"'cask' sends a share of 0\.5 over link 'east'.*webhook.*command"):
        load(path)
