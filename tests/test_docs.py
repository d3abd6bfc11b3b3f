"""The manual against the product."""

import json
import re
import sys
import tomllib
from typing import NamedTuple

import msgspec.inspect
import pytest

from bandmarket import cli
from bandmarket.offline.problem import read_problem
from bandmarket.offline.solve import solve
from bandmarket_protocol import messages
from bandmarket_runtime.config import load
from controller import config as controller_config
from tenant_agent import cli as agent_cli
from tenant_agent import config as agent_config
from tests.support.machine import PATIENCE_SECONDS, ROOT, Process, command, free_port, listening, wait_for
from tests.support.manual import FENCED, blocks, page
from tests.support.pools import FAST, run_controller, write_config

PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
COMMANDS = {"bandmarket": cli.main, "bandmarket-agent": agent_cli.main}
# Where each program's table of commands begins. What stands there before any table holds for all its commands.
COMMAND_TABLES = {"bandmarket": "commands#commands", "bandmarket-agent": "agent#commands"}

# The tables that have a section to themselves, where keys go by their short names. Other tables need no entry here.
SECTIONS = {
    "controller": {
        "prometheus": "demand#from-prometheus",
        "enforce.htb": "htb#shaping-with-linux-htb",
        "enforce.webhook": "enforcement#webhook",
        "enforce.command": "enforcement#command",
        "ledger": "ledger#keys",
    },
    "agent": {"tenant.utility": "agent#utilities", "tenant.usage": "demand#from-the-agents"},
}
HTTP_ACCESS = {
    "username",
    "password_file",
    "password_env",
    "token_file",
    "token_env",
    "ca_file",
    "cert_file",
    "key_file",
}
TRACE_AUTHORS = {
    *("Zhang", "Roughan", "Lund", "Donoho"),  # Abilene
    *("Uhlig", "Quoitin", "Lepropre", "Balon"),  # GÉANT
    *("Shen", "Beek", "Iosup"),  # Bitbrains
}

each_page = pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)


def anchor_of(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def anchors(path):
    return {anchor_of(heading) for heading in re.findall(r"^#+ (.*)", FENCED.sub("", PAGES[path]), re.MULTILINE)}


def section(place):
    """The text of "page#anchor", up to the next heading."""
    name, anchor = place.split("#")
    without_comments = FENCED.sub(lambda code: re.sub(r"(?m)^#.*", "", code[0]), page(name))
    _, *parts = re.split(r"(?m)^#+ (.*)", without_comments)
    return dict(zip(map(anchor_of, parts[::2]), parts[1::2], strict=True))[anchor]


class Key(NamedTuple):
    path: str
    choices: tuple = ()
    variant: str = ""
    """Such as `kind = "linear"`, for a key that only one kind of table has."""


def keys(info, path="", variant=""):
    """Every key that takes a value, however deep its table is."""
    if isinstance(info, msgspec.inspect.StructType):
        if info.tag:
            variant = f'{info.tag_field} = "{info.tag}"'
            yield Key(f"{path}.{info.tag_field}", variant=variant)
        for field in info.fields:
            yield from keys(field.type, f"{path}.{field.encode_name}".lstrip("."), variant)
    elif isinstance(info, msgspec.inspect.UnionType):
        for member in info.types:
            yield from keys(member, path, variant)
    elif inner := getattr(info, "item_type", None) or getattr(info, "value_type", None) or getattr(info, "type", None):
        yield from keys(inner, path, variant)
    elif not isinstance(info, msgspec.inspect.NoneType):
        yield Key(path, getattr(info, "values", ()), variant)


def key_rows(text):
    """Each name in the first column of a table headed "key", with its row."""
    tables = re.findall(r"(?m)^\| key \|.*\n((?:\|.*\n?)+)", text)
    rows = [row for table in tables for row in table.splitlines()]
    return {name: row for row in rows for name in re.findall(r"`([^`]+)`", row.split("|")[1])}


def description(key, table, text):
    """What the section `text` on `table` says of `key`: its row, or all of a section that has no table of keys."""
    name = key.path.removeprefix(f"{table}.")
    if key.variant:
        row = next((line for line in text.splitlines() if line.startswith(f"| `{key.variant}")), "")
        return row if all(re.search(rf"\b{part} = ", row) for part in name.split(".")) else None
    if rows := key_rows(text):
        return rows.get(name)
    return text if re.search(rf"(?m)(`|^|[{{,] ){re.escape(name)}(`| = )", text) else None


def is_documented(key, program):
    """A key needs a row under its full name, or a place in its table's own section. So does each of its choices."""
    pages = [text for path, text in PAGES.items() if (path.stem == "agent") == (program == "agent")]
    found = [key_rows(text).get(key.path) for text in pages]
    for table, place in SECTIONS[program].items():
        if key.path.startswith(f"{table}."):
            found.append(description(key, table, section(place)))
    if any(text and all(re.search(f'[`"]{choice}[`"]', text) for choice in key.choices) for text in found):
        return True
    # The manual describes these once, and refers to that from the other table.
    table, _, name = key.path.rpartition(".")
    if program == "agent" and table == "broker":
        return is_documented(key, "controller")
    if table == "enforce.webhook" and name in HTTP_ACCESS:
        return is_documented(key._replace(path=f"prometheus.{name}"), program)
    return False


@each_page
def test_links_and_anchors_resolve(path):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", FENCED.sub("", PAGES[path])):
        name, _, anchor = link.partition("#")
        target = (path.parent / name).resolve() if name else path
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    readme = PAGES[ROOT / "README.md"]
    assert [path.name for path in PAGES if path.parent.name == "docs" and f"(docs/{path.name})" not in readme] == []


def rows_with_a_blank_cell(text):
    rows = re.findall(r"(?m)^ *\|.*", FENCED.sub("", text))
    return [row for row in rows if re.search(r"(?<!\\)\| *\|", row)]


@pytest.mark.parametrize(
    ("row", "blank"),
    [
        ("| a | |", True),
        ("|| b |", True),
        ("   | a |  | c |", True),
        ("| a | b |", False),
        ("|---|---|", False),
        (r"| a \| | b |", False),
    ],
)
def test_a_blank_cell_is_recognised(row, blank):
    assert bool(rows_with_a_blank_cell(row)) == blank


@each_page
def test_no_table_has_a_blank_cell_or_heading(path):
    assert rows_with_a_blank_cell(PAGES[path]) == []


def test_the_traces_authors_are_credited_on_one_page():
    named = {path.name: TRACE_AUTHORS & set(re.findall(r"\w+", text)) for path, text in PAGES.items()}
    assert {name: authors for name, authors in named.items() if authors} == {"data.md": TRACE_AUTHORS}


@pytest.mark.parametrize(
    ("program", "kind"), [("controller", controller_config.Config), ("agent", agent_config.Config)]
)
def test_every_key_is_documented_under_its_own_table(program, kind):
    assert [key for key in keys(msgspec.inspect.type_info(kind)) if not is_documented(key, program)] == []


def documentation_of(program, name):
    """A command's row in its table, the places that this row links to, and each passage that opens with the command."""
    home, typed = COMMAND_TABLES[program].partition("#")[0], f"{program} {name}"
    [row] = re.findall(rf"(?m)^\| [^|]*`{typed}`.*", page(home))
    found = [row]
    for linked, anchor in re.findall(r"\]\((?:([\w-]+)\.md)?(#[\w-]+)?\)", row):
        found.append(section((linked or home) + anchor) if anchor else page(linked))
    for path, text in PAGES.items():
        if not path.stem.startswith("tutorial"):
            found += re.findall(rf"(?m)^ *{typed} .*|(?<=\n\n)`{typed}[` ].*(?:\n.+)*", text)
    return "\n".join(found)


def flags_in(text):
    return set(re.findall(r"--[a-z][a-z-]*", text))


@pytest.mark.parametrize(
    ("program", "name"), [(program, name) for program, main in COMMANDS.items() for name in main.commands]
)
def test_every_option_is_documented_with_its_own_command(program, name):
    flags = flags_in(" ".join(flag for option in COMMANDS[program].commands[name].params for flag in option.opts))
    said_once_for_all = flags_in(section(COMMAND_TABLES[program]).partition("\n|")[0])
    assert flags - said_once_for_all - flags_in(documentation_of(program, name)) == set()


@each_page
def test_the_commands_shown_exist_with_their_options(path):
    shown = re.findall(r"(?:^ *|`|\$ |bin/|[;&] )(bandmarket(?:-agent)?) ([a-z]+)\b([^`;&#\n]*)", code_of(path), re.M)
    for program, name, rest in shown:
        known = {flag for option in COMMANDS[program].commands[name].params for flag in option.opts}
        assert set(re.findall(r"--[a-z-]+", rest)) <= known | {"--help"}, f"{program} {name}{rest}"


def code_of(path):
    prose = FENCED.sub("", PAGES[path])
    return "\n".join([*blocks(PAGES[path], "sh"), *re.findall(r"`[^`]+`|^    .*", prose, re.MULTILINE)])


@each_page
def test_the_toml_examples_load(path, tmp_path):
    for code in blocks(PAGES[path], "toml"):
        document = tomllib.loads(code)
        (file := tmp_path / "example.toml").write_text(code + ("" if "tenant" in document else '[[tenant]]\nid = "a"'))
        load(file, agent_config.Config if "id" in document else controller_config.Config)


def test_the_messages_shown_decode():
    kinds = (messages.Quote, messages.Reply, messages.Grant, messages.Usage)
    for code, kind in zip(blocks(page("protocol"), "json"), kinds, strict=True):
        assert set(json.loads(code)) <= set(kind.__struct_encode_fields__)
        msgspec.json.decode(code, type=kind)


def test_the_problem_shown_is_solved(tmp_path):
    (file := tmp_path / "problem.json").write_text(*blocks(page("pricing"), "json"))
    assert solve(read_problem(file), "ladder", 0.5).to_json()["status"] == "converged"


def test_the_custom_utility_shown_is_accepted(tmp_path):
    (tmp_path / "mine.py").write_text(blocks(page("agent"), "python")[0])
    utility = re.search(r'`(kind = "python".*?)`', page("agent"))[1]
    (file := tmp_path / "agent.toml").write_text(f'id = "a"\n[[tenant]]\nid = "a"\nutility = {{ {utility} }}')
    assert (result := command("bandmarket-agent", "check", "--config", file)).returncode == 0, result.stderr


def test_the_agent_shown_gets_a_lease(tmp_path):
    port = free_port()
    path = write_config(tmp_path, tenants=["acme"], extra=FAST)
    path.write_text(path.read_text().replace("127.0.0.1:0", f"127.0.0.1:{port}", 1))
    code = blocks(page("agent"), "python")[1]
    assert "127.0.0.1:1883" in code
    with run_controller(path):
        wait_for(lambda: listening(port))
        with Process(tmp_path / "example.log", sys.executable, "-c", code.replace(":1883", f":{port}")) as example:
            assert example.child.wait(PATIENCE_SECONDS) == 0
    assert "Lease(tenant='acme'" in example.output
