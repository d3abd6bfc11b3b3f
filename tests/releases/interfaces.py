"""Describes what others write against: the Python API, the commands and the configuration files.

All three become trees of the same keys, each of them optional, so that one comparison serves:

    parts               what it contains, by name: members, parameters, subcommands, flags or keys
    kind, position      how it is called or passed
    required, default   what happens when it is left out
    accepts             the forms that its value may take: each a `type`, with `choices`, `lowest`, `highest` or `parts`

Nothing here names a module or a class that is not public, since those may move.
"""

import dataclasses
import inspect
import os
import shutil
import tomllib
import typing
from datetime import timedelta
from pathlib import Path

import click
import msgspec
import msgspec.inspect as types
from click.testing import CliRunner

import bandmarket.cli
import controller.config
import pricing.sharing
import tenant_agent
import tenant_agent.cli
import tenant_agent.config
from tests.support.machine import command
from tests.support.web import certificates

COMMANDS = {"bandmarket": bandmarket.cli.main, "bandmarket-agent": tenant_agent.cli.main}
CONFIGS = {"bandmarket": controller.config.Config, "bandmarket-agent": tenant_agent.config.Config}


def python_api():
    modules = {
        module.__name__: {"parts": {name: _public(getattr(module, name)) for name in module.__all__}}
        for module in (tenant_agent, pricing.sharing)
    }
    # What `__init__` sets shows only on an instance.
    agent = tenant_agent.Agent("acme", {"acme": tenant_agent.Fixed(1)})
    members = modules["tenant_agent"]["parts"]["Agent"]["parts"]
    members |= {f".{name}": {"kind": "attribute"} for name in vars(agent) if not name.startswith("_")}
    return {"parts": modules}


def commands():
    return {"parts": {name: _command(group) for name, group in COMMANDS.items()}}


def configuration():
    return {"parts": {name: {"accepts": _forms(types.type_info(config))} for name, config in CONFIGS.items()}}


def examples(release, program):
    return sorted((release.inputs / "examples").glob(f"{program}.*.toml"))


def check_examples(release, program, folder):
    """Run `check` on each example file, beside the secrets that it names. Returns the complaints."""
    shutil.copytree(release.inputs / "examples", folder, dirs_exist_ok=True)
    shutil.copy(release.inputs / "own_utility.py", folder)
    certificates(folder, "client")
    (folder / "secret").write_text("example")
    paths = [folder / path.name for path in examples(release, program)]
    assert paths
    return [complaint for path in paths if (complaint := _check(program, path))]


def _check(program, path):
    """The controller's runs in this process, for speed. The agent's cannot: it sets up logging and the import path."""
    arguments, secret = ["check", "--config", str(path)], {"EXAMPLE_SECRET": "example"}
    if program == "bandmarket":
        result = CliRunner().invoke(COMMANDS[program], arguments, env=secret, catch_exceptions=False)
        code, errors = result.exit_code, result.stderr
    else:
        run = command(program, *arguments, env=os.environ | secret)
        code, errors = run.returncode, run.stderr
    return f"{program} check exited with {code}: {errors}" if code else None


def keys_without_example(release, program):
    documents = [tomllib.loads(path.read_text()) for path in examples(release, program)]
    shown = {key for document in documents for key in _written_keys(document)}
    return sorted(set(_described_keys(configuration()["parts"][program])) - shown)


def _written_keys(value, prefix=""):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield prefix + key
            yield from _written_keys(inner, f"{prefix}{key}.")
    elif isinstance(value, list):
        for inner in value:
            yield from _written_keys(inner, prefix)


def _described_keys(node, prefix=""):
    for form in node["accepts"]:
        for key, part in form.get("parts", {}).items():
            if key == "[]":
                yield from _described_keys(part, prefix)
            else:
                yield prefix + key
                yield from _described_keys(part, f"{prefix}{key}.")


# The Python API. Annotations are left out: they name internal classes, and no caller depends on them.


def _public(value):
    if not inspect.isclass(value):
        return _function(value) if callable(value) else {"kind": "constant"}
    if issubclass(value, Exception):  # callers only catch it, and its built-in methods have no signatures
        return {"kind": "exception"}
    is_protocol = typing.Protocol in value.__bases__
    return {"kind": "class", "parts": ({} if is_protocol else _parameters(value)) | _members(value)}


def _members(cls):
    """A field and a property are both an attribute, since a reader cannot tell them apart."""
    hints = typing.get_type_hints(cls) if dataclasses.is_dataclass(cls) else {}
    fields = [field.name for field in dataclasses.fields(cls)] if hints else []
    members = {}
    for name in sorted({*dir(cls), *fields}):
        if name.startswith("_"):
            continue
        if name not in fields and inspect.isroutine(getattr(cls, name)):
            members[f".{name}"] = _function(getattr(cls, name))
            continue
        members[f".{name}"] = {"kind": "attribute"}
        # A result may hold a record whose class is not exported, and whose fields are read all the same.
        for inner in (hints.get(name), *typing.get_args(hints.get(name))):
            if dataclasses.is_dataclass(inner):
                members[f".{name}"]["parts"] = _members(inner)
    return members


def _function(function):
    kind = "function"
    if inspect.iscoroutinefunction(function):
        kind = "coroutine"
    elif inspect.isasyncgenfunction(function):
        kind = "asynchronous generator"
    return {"kind": kind, "parts": _parameters(function)}


def _parameters(function):
    described = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        entry = described[parameter.name] = {"kind": parameter.kind.description}
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            entry["position"] = position
        if parameter.default is not parameter.empty:
            entry["default"] = _default(parameter.default)
        elif parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            entry["required"] = True
    return described


# Commands.


def _command(cli):
    parts = {name: _command(inner) for name, inner in getattr(cli, "commands", {}).items()}
    arguments = [parameter for parameter in cli.params if isinstance(parameter, click.Argument)]
    for parameter in cli.params:
        if parameter in arguments:
            parts[f"argument {arguments.index(parameter) + 1}"] = _flag(parameter)
        else:
            parts |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts], _flag(parameter))
    return {"parts": parts}


def _flag(parameter):
    info = parameter.to_info_dict()
    kind = "switch" if info.get("is_flag") else "values" if info["multiple"] or info["nargs"] != 1 else "value"
    presence = {"required": True} if info["required"] else {"default": _default(info["default"])}
    return {"kind": kind, **presence, "accepts": [_flag_form(parameter.type)]}


def _flag_form(kind):
    if isinstance(kind, click.Choice):
        return {"type": "text", "choices": list(kind.choices)}
    if not isinstance(kind, click.types.IntParamType | click.types.FloatParamType):
        return {"type": "text"}
    form = {"type": "integer" if isinstance(kind, click.types.IntParamType) else "number"}
    if getattr(kind, "min", None) is not None:
        form["lowest"] = [kind.min, kind.min_open]
    if getattr(kind, "max", None) is not None:
        form["highest"] = [kind.max, kind.max_open]
    return form


# Configuration files.

_SIMPLE_TYPES = {
    types.StrType: "text",
    types.IntType: "integer",
    types.FloatType: "number",
    types.BoolType: "boolean",
    types.DictType: "any table",
}


def _forms(info):
    if isinstance(info, types.Metadata):
        return _forms(info.type)
    if isinstance(info, types.UnionType):  # TOML has no null
        return [form for inner in info.types if not isinstance(inner, types.NoneType) for form in _forms(inner)]
    if isinstance(info, types.StructType):
        name = f"table of kind {info.tag}" if info.tag else "table"
        tag = {info.tag_field: {"accepts": [{"type": "text"}]}} if info.tag else {}
        return [{"type": name, "parts": tag | {field.encode_name: _key(field) for field in info.fields}}]
    if isinstance(info, types.LiteralType):
        return [{"type": "text", "choices": list(info.values)}]
    if isinstance(info, types.CollectionType):
        return [{"type": "list", "parts": {"[]": {"accepts": _forms(info.item_type)}}} | _bounds(info)]
    if isinstance(info, types.CustomType) and issubclass(info.cls, timedelta | Path):
        return [{"type": "duration" if issubclass(info.cls, timedelta) else "path"}]
    return [{"type": _SIMPLE_TYPES[type(info)]} | _bounds(info)]


def _key(field):
    if field.required:
        return {"required": True, "accepts": _forms(field.type)}
    default = field.default_factory() if field.default is msgspec.NODEFAULT else field.default
    return {"default": _default(default), "accepts": _forms(field.type)}


def _bounds(info):
    """Of a number, or of the length of a text or a list."""
    bounds = {}
    for side, names in {"lowest": ("ge", "gt", "min_length"), "highest": ("le", "lt", "max_length")}.items():
        for name in names:
            if getattr(info, name, None) is not None:
                bounds[side] = [getattr(info, name), name in ("gt", "lt")]
    return bounds


def _default(value):
    """As JSON, and never by the name of its class. A table's own keys carry their defaults."""
    if isinstance(value, msgspec.Struct):
        tag = value.__struct_config__.tag
        return f"table of kind {tag}" if tag else "table"
    if isinstance(value, timedelta):
        return f"{value.total_seconds()} s"
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, float):
        return float(value)
    return "a function" if callable(value) else msgspec.to_builtins(list(value) if isinstance(value, tuple) else value)
