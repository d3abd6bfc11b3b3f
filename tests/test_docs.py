"""The manual against the product."""

import json
import re
import sys
import tomllib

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
from tests.support.machine import ROOT, Process, command, free_port, listening, wait_for
from tests.support.pools import FAST, run_controller, write_config

PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
COMMANDS = {"bandmarket": cli.main, "bandmarket-agent": agent_cli.main}
FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)

each_page = pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)


def page(name):
    return PAGES[ROOT / "docs" / f"{name}.md"]


def blocks(text, language):
    return [code for marked, code in FENCED.findall(text) if marked == language]


def anchors(path):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", PAGES[path]), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def keys(info):
    """The name of every key and table, and every choice of a value."""
    yield from filter(None, (getattr(info, "tag", None), *getattr(info, "values", ())))
    for field in getattr(info, "fields", ()):
        yield field.encode_name
        yield from keys(field.type)
    for inner in (*getattr(info, "types", ()), *filter(None, [getattr(info, "item_type", None)])):
        yield from keys(inner)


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


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        (controller_config.Config, ["configuration", "demand", "enforcement", "htb", "ledger"]),
        (agent_config.Config, ["agent", "demand", "configuration"]),
    ],
    ids=["controller", "agent"],
)
def test_every_key_is_documented(kind, names):
    code = [span for name in names for span in re.findall(r"`([^`]+)`", FENCED.sub("", page(name)))]
    words = set(re.findall(r"[\w/-]+", " ".join(code)))
    assert set(keys(msgspec.inspect.type_info(kind))) - words == set()


@pytest.mark.parametrize(("program", "name"), [("bandmarket", "configuration"), ("bandmarket-agent", "agent")])
def test_every_command_and_option_is_documented(program, name):
    options = set(re.findall(r"--[a-z-]+", "".join(PAGES.values())))
    for each in COMMANDS[program].commands.values():
        assert f"`{program} {each.name}`" in page(name)
        assert {flag for option in each.params for flag in option.opts if flag.startswith("--")} <= options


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
            assert example.child.wait(45) == 0
    assert "Lease(tenant='acme'" in example.output
