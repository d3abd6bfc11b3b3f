import contextlib
import csv
import gzip
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bandmarket_runtime.errors import UserError
from controller.config import load
from controller.customers import table
from controller.customers.reading import CUSTOMERS
from controller.model.settings import Tenant
from tests.support.pools import running_pool, write_config

POOL = '[pool]\ncurrency = "EUR"\ntenants_file = "customers.csv"\n'
GERMAN = [
    ["Kunden, Stand März"],
    [],
    [" ID", "Agent", "Expected Mbit/s", "default-portion", "Monthly fee (EUR)", "Prefixes", "Previous IDs", "Notes"],
    ["acme", "ja", "1.200", "", "1.049,90 €", "10.0.0.0/24, 10.0.1.0/24\n2001:db8::/32", "a;Acme, Inc.", 'say "hi"'],
    [""] * 8,
    ["Müller GmbH", "FALSE", "35,5", "50 %", "EUR 19,90"],
]
PREFIXES = ("10.0.0.0/24", "10.0.1.0/24", "2001:db8::/32")
TENANTS = (
    Tenant(
        id="acme",
        agent=True,
        expected_mbps=1200,
        monthly_fee=1049.9,
        prefixes=PREFIXES,
        previous_ids=("a", "Acme, Inc."),
    ),
    Tenant(id="Müller GmbH", agent=False, expected_mbps=35.5, default_portion=0.5, monthly_fee=19.9),
)


def read(folder, content, extra="", tenants=()):
    (folder / "customers.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(write_config(folder, tenants=tenants, extra=POOL + extra)).tenants


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_list_is_read_however_it_was_saved(tmp_path, encoding, delimiter):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(GERMAN)
    assert read(tmp_path, text.getvalue().encode(encoding), 'tenants_encoding = "cp1252"') == TENANTS


def test_every_error_is_reported_with_its_place(tmp_path):
    content = """id,agent,expected_mbps,min_portion,max_portion,monthly_fee,previous_ids,prefixes,Max mpbs
acme,no,lots,80,,$5,,10.0.0.1/24
bolt,,-1,0.9,0.5
bolt,no,,,,,acme
,no,5
Big Co,,1 Gbit/s
own
Total,,1200
cask,no,,,,,"x, y"
dart,no,1,2,3,4,5,6,7,8
echo,no,"5
"""
    with pytest.raises(UserError) as error:
        read(tmp_path, content.replace("cask,no,,,,,", "fern,no,,,,,acme\ncask,no,,,,,"), tenants=["own"])
    expected = [
        "line 1, column I: unknown heading 'Max mpbs'; did you mean `max_mbps`?",
        "line 2, column C (expected_mbps): 'lots' is not a number",
        "line 2, column D (min_portion): '80' is above 1; for a percentage, write 80%",
        "line 2, column F (monthly_fee): '$5' is not in the pool's currency, EUR",
        "line 2, column H (prefixes): 10.0.0.1/24 has host bits set",
        "line 3, column C (expected_mbps): expected a number >= 0",
        "line 3, column D (min_portion): min_portion ≤ default_portion ≤ max_portion",
        "line 4, column A (id): 'bolt' is also on line 3",
        "line 5, column A (id): is empty",
        "line 6, column B (agent): without an `agent` key, the id 'Big Co' goes into MQTT topics",
        "line 6, column C (expected_mbps): '1 Gbit/s' has a unit",
        "line 7, column A (id): 'own' is also a [[tenant]]",
        "line 8, column A (id): 'Total' looks like a row of sums",
        "line 9, column G (previous_ids): the previous id 'acme' of 'fern' is the id of another tenant",
        "line 10, column G (previous_ids): 'x, y' could be one name or several",
        "line 11, column J: '8' has no heading",
        "line 12, column A: in this row a quote is not closed",
    ]
    found = [line.strip() for line in str(error.value).splitlines()[1:]]
    assert [line[: len(start)] for line, start in zip(found, expected, strict=True)] == expected


def test_what_is_ambiguous_is_asked_about(tmp_path):
    content = 'id,expected_mbps\nacme,"1,234"\n'
    with pytest.raises(UserError, match=r"line 2, column B.*'1,234' could be .* pool\.tenants_decimal"):
        read(tmp_path, content)
    assert read(tmp_path, content, 'tenants_decimal = "comma"')[0].expected_mbps == 1.234
    assert read(tmp_path, content + "bolt,0.5\n")[0].expected_mbps == 1234
    with pytest.raises(UserError, match=r"line 2 is in another encoding.*pool\.tenants_encoding"):
        read(tmp_path, "id,agent\nMüller,no".encode("cp1252"))


def test_htb_names_every_row_whose_packets_it_could_not_tell(tmp_path):
    with pytest.raises(UserError, match=r"(?s)3 errors.*line 2.*needs.*line 3.*needs.*line 5.*overlaps"):
        read(
            tmp_path,
            "id,prefixes\na,\nb,\nc,10.0.0.0/8\nd,10.1.0.0/16",
            "link_mbps = 9\n[enforce.htb]\ninterface = 'x'",
        )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"", "no header"),
        (lambda: b"id\n", "no customer"),
        (lambda: b"PK\x03\x04", "workbook"),
        (lambda: gzip.compress(b"x" * (table.MAX_CHARACTERS + 1), 1), "limit of .* characters"),
        (lambda: b"id" + b"\n" * (table.MAX_LINES + 1), "limit of .* lines"),
        (lambda: b"id\n" + b"a\n" * (CUSTOMERS.max_rows + 1), "limit of .* customers"),
        (lambda: b"id\n" + b"a\n" * 2000, "stopped at 1,000 errors"),
    ],
)
def test_what_is_no_customer_list_is_refused(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, content())


@settings(max_examples=60)
@given(st.lists(st.text('aE1,.;%€"- \n/', max_size=6), min_size=len(CUSTOMERS.types), max_size=len(CUSTOMERS.types)))
def test_any_cells_give_tenants_or_a_message(tmp_path_factory, cells):
    text = io.StringIO()
    csv.writer(text).writerows([CUSTOMERS.types, cells])
    with contextlib.suppress(UserError):
        assert len(read(tmp_path_factory.mktemp("list"), text.getvalue())) == 1


async def test_the_list_joins_the_tables_and_is_reloaded(tmp_path):
    read(tmp_path, "id,agent\nbolt,no", tenants=["acme"])
    async with running_pool(tmp_path / "bandmarket.toml") as pool:
        for content, tenants in (("cask,no", ("acme", "cask")), ("dart,no,stray", ("acme", "cask"))):
            (tmp_path / "customers.csv").write_text(f"id,agent\n{content}")
            await pool.controller.reload(pool.path)
            assert (await pool.play()).tenants == tenants
        assert "line 2, column C" in pool.controller.snapshot().problems["configuration"]
