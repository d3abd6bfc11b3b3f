import re

import pytest

from bandmarket_protocol.messages import Booking
from bandmarket_runtime.errors import UserError
from controller.config import load
from controller.model.bookings import Bookings
from controller.model.period import from_ms
from controller.model.settings import Link
from tests.support.ledgers import bandmarket
from tests.support.pools import running_pool, write_config

EAST = '[[link]]\nid = "east"\ncapacity_mbps = 100\nprice_per_mbps_month = 1\n'
WEST = '[[link]]\nid = "west"\nprice_per_mbps_month = 2\n'
ACME = '[[tenant]]\nid = "acme"\nagent = false\n'
FILES = {
    "tenants": "id,agent\nacme,no",
    "links": "link,capacity_mbps\neast,100\nwest,",
    "routes": "tenant,link\nacme,east",
}


def from_toml(folder, text):
    (folder / "bandmarket.toml").write_text(text)
    return load(folder / "bandmarket.toml")


def from_files(folder, extra="", **changes):
    files = {name: text for name, text in (FILES | changes).items() if text is not None}
    for name, text in files.items():
        (folder / f"{name}.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    keys = "".join(f'{name}_file = "{name}.csv"\n' for name in files)
    return load(write_config(folder, tenants=(), extra=f"[pool]\n{keys}{extra}"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EAST + ACME + 'route = ["eats"]', "tenant 'acme': unknown link 'eats'; did you mean 'east'?"),
        (EAST + ACME, "no route for 'acme'"),
        (ACME + 'route = ["east"]', "'acme': the route names 'east', but there are no links"),
        (EAST + ACME + 'route = ["east", "east"]', "'east' is listed 2 times in the route of 'acme'"),
        *(
            (EAST + ACME + f"route = {{ east = {share} }}", "tenant #1: the share on link 'east' must be above 0")
            for share in ("0", "1.5", "-1", "nan")
        ),
        (EAST + ACME + f"route = {[str(n) for n in range(257)]}", "limit of 256 links"),
        (EAST + EAST + ACME, "'east' is listed 2 times as a [[link]]"),
        (EAST + "unit_cost = 1\n" + ACME, "link #1: give link 'east' price_per_mbps_month or unit_cost, not both"),
        ('[[link]]\nid = ""\n' + ACME, "link #1: link id '' must be"),
        ("[pool]\ncapacity_mbps = 5\n" + EAST + ACME, "give each link its own capacity_mbps"),
        ('[round]\nmethod = "pricing"\n' + EAST + WEST + ACME, '"pricing" needs one link, but there are 2'),
        ('[round]\nmethod = "bidding"\n' + EAST + ACME + "route = { east = 0.5 }", '"bidding" needs one link that'),
    ],
)
def test_a_mistake_in_the_configuration_is_named(tmp_path, text, message):
    with pytest.raises(UserError, match=re.escape(message)):
        from_toml(tmp_path, text)


def test_files_are_read_as_a_spreadsheet_saves_them(tmp_path):
    config = from_files(
        tmp_path,
        'currency = "EUR"\nnetwork_encoding = "cp1252"\n',
        tenants='id,agent,previous_ids,route\nacme,no,old\nbolt,no,,"Süd=0,25, a>b"',
        links="Netz\r\n\r\nLink;Capacity Mbit/s;Unit cost;Notes\r\nSüd;1.200;0,5 €;neu\r\na>b;;;\r\n".encode("cp1252"),
        routes="Customer\tLink\tShare\nacme\tSüd\t50 %\nold\ta>b\t\n".encode("utf-16"),
    )
    assert config.named_links == (Link(id="Süd", capacity_mbps=1200, unit_cost=0.5), Link(id="a>b"))
    assert [tenant.link_shares for tenant in config.tenants] == [{"Süd": 0.5, "a>b": 1}, {"Süd": 0.25, "a>b": 1}]
    assert not config.tenants[0].states_expected_mbps


@pytest.mark.parametrize(
    ("changes", "messages"),
    [
        (
            {"links": "link,capacity_mbps,unit_cost,price_per_mbps_month\na,0\na\n,5\nb,,1,1\nTotal,5"},
            [
                "links.csv: has 5 errors",
                "line 2, column B (capacity_mbps): expected a number >=",
                "line 3, column A (link): 'a' is also on line 2",
                "line 4, column A (link): is empty",
                "line 5, column C (unit_cost): give link 'b'",
                "line 6, column A (link): 'Total' looks like a row of sums",
            ],
        ),
        (
            {"routes": "tenant,link,share\nacme,eats,1\nacme,west,50\nacme,west,0\nacne,east,1"},
            [
                "routes.csv: has 5 errors",
                "line 2, column B (link): unknown link 'eats'",
                "line 3, column C (share): '50' is above 1",
                "line 4, column B (link): 'west' is in the route of 'acme' on line 3 too",
                "line 4, column C (share): the share on link 'west' must be above 0",
                "line 5, column A (tenant): 'acne' is not a tenant",
            ],
        ),
        (
            {"tenants": "id,route\na,eats\nb,east;east\nc,east=0\nd,east=", "routes": None},
            [f"line {line}, column B (route)" for line in (2, 3, 4, 5)],
        ),
        ({"tenants": "id,route\nacme,east"}, ["line 2, column A (tenant): 'acme' has a `route` of its own"]),
        ({"tenants": "id\nacme\nbolt"}, ["no route for 'bolt'"]),
        ({"links": "link\nSüdwest", "routes": "tenant,link\nacme,Su\u0308dwest"}, ["its accents are encoded"]),
        ({"links": None}, ["routes_file is set, but there are no links"]),
        ({"links": "link\n"}, ["has no link below its header"]),
        ({"routes": "acme,east"}, ["no header with a column `tenant` and a column `link`"]),
        ({"routes": "tenant,link\n" + "acme,nowhere\n" * 1100}, ["stopped at 1,000 errors"]),
    ],
)
def test_all_mistakes_in_a_file_are_named_with_their_cells(tmp_path, changes, messages):
    with pytest.raises(UserError) as caught:
        from_files(tmp_path, **changes)
    assert [message for message in messages if message not in str(caught.value)] == []


async def test_a_reload_takes_up_changed_links_and_routes_unless_they_are_wrong(tmp_path):
    from_files(tmp_path)
    async with running_pool(tmp_path / "bandmarket.toml") as pool:
        await pool.play()
        (tmp_path / "links.csv").write_text("link,capacity_mbps\nnorth,70\neast,100")
        for link in ("north", "west"):
            (tmp_path / "routes.csv").write_text(f"tenant,link\nacme,{link}")
            refusal = await pool.controller.reload(pool.path)
            north, east = (await pool.play()).links
            assert (north.id, east.reserved_mbps) == ("north", 0)
            assert north.reserved_mbps == pytest.approx(70, rel=1e-3)
        assert "unknown link 'west'" in refusal


def test_a_booking_is_capped_by_the_tightest_link_of_the_route(tmp_path):
    config = from_toml(tmp_path, EAST + WEST + '[[tenant]]\nid = "acme"\nroute = { east = 0.25, west = 1 }')
    booking = Booking(id="match", tenant="acme", mbps=900, start=from_ms(0), end=from_ms(1))
    assert Bookings(config).capped(booking).mbps == 400


def test_check_gives_the_network_and_the_price_of_whole_routes(tmp_path):
    tenants = (
        '[[tenant]]\nid = "acme"\nroute = { east = 0.5, west = 1 }\nmax_price_per_mbps_month = 2\n'
        '[[tenant]]\nid = "bolt"\nroute = ["east"]\nmax_price_per_mbps_month = 2\n'
    )
    from_toml(tmp_path, "[pool]\nmax_scarcity = 3\n" + EAST + WEST + '[[link]]\nid = "spare"\n' + tenants)
    output = bandmarket("check", "--config", tmp_path / "bandmarket.toml").output
    assert "links: 3; with a capacity: 1; most links in a route: 2" in output
    assert "east: 100 Mbit/s; tenants: 2" in output
    assert re.search(r"1\.0* to 2\.50* per Mbit/s and month for a whole route, and up to 4\b", output)
    assert "cost the pool 800" in output  # all 100 Mbit/s of east at 4, and acme's 200 on west at 2
    assert "no price is given for 'spare'," in output
    assert "no route crosses 'spare'" in output
    assert "below the list price of the whole route for 'acme'." in output
