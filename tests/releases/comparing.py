"""What counts as a break. Each `*_breaks` yields one sentence per break, and nothing for an addition."""

import math


def assert_none(breaks):
    found = list(breaks)
    assert not found, "a released promise is broken:\n" + "\n".join(found)


def value_breaks(old, new, place="", tolerance=1e-9):
    """The same JSON values, but for rounding. An object may have gained fields."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            if key in new:
                yield from value_breaks(value, new[key], f"{place}/{key}", tolerance)
            else:
                yield f"{place}/{key} is gone"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, (before, after) in enumerate(zip(old, new, strict=True)):
            yield from value_breaks(before, after, f"{place}/{index}", tolerance)
    elif type(old) is float and type(new) in (int, float):
        if not math.isclose(old, new, rel_tol=tolerance, abs_tol=tolerance):
            yield f"{place} was {old!r}, and is {new!r}"
    elif type(old) is not type(new) or old != new:
        yield f"{place} was {old!r}, and is {new!r}"


def interface_breaks(old, new, place=""):
    """Whatever could be written against `old` must mean the same to `new`. `interfaces` explains the keys."""
    for key in ("kind", "position", "default"):
        if key in old and (key not in new or old[key] != new[key]):
            yield f"{place}: its {key} was {old[key]!r}, and is {new.get(key)!r}"
    if new.get("required") and not old.get("required"):
        yield f"{place} has become required"
    yield from _narrowings(old, new, place)

    old_parts, new_parts = old.get("parts", {}), new.get("parts", {})
    for name, part in old_parts.items():
        if name in new_parts:
            yield from interface_breaks(part, new_parts[name], f"{place}/{name}")
        else:
            yield f"{place}/{name} is gone"
    for name, part in new_parts.items():
        if name not in old_parts and part.get("required"):
            yield f"{place}/{name} is new, so it must be optional"

    for form in old.get("accepts", ()):
        attempts = [list(interface_breaks(form, other, place)) for other in _like(form, new.get("accepts", ()))]
        yield from min(attempts, key=len, default=[f"{place} no longer accepts the type {form['type']}"])


def _like(form, others):
    types = ("integer", "number") if form["type"] == "integer" else (form["type"],)
    return [other for other in others if other["type"] in types]


def _narrowings(old, new, place):
    if "choices" in new and not ("choices" in old and set(old["choices"]) <= set(new["choices"])):
        yield f"{place} took {old.get('choices', 'any value')}, and takes only {new['choices']}"
    # A bound is [value, whether the value itself is excluded], so that the greater list is the stricter lower bound.
    if "lowest" in new and new["lowest"] > old.get("lowest", [-math.inf, False]):
        yield f"{place}: its lower bound rose from {old.get('lowest')} to {new['lowest']}"
    if "highest" in new:
        (before, was_excluded), (after, is_excluded) = old.get("highest", [math.inf, False]), new["highest"]
        if after < before or (after == before and is_excluded and not was_excluded):
            yield f"{place}: its upper bound fell from {old.get('highest')} to {new['highest']}"


_JSON_TYPES = {
    dict: "object",
    list: "array",
    str: "string",
    bool: "boolean",
    int: "integer",
    float: "number",
    type(None): "null",
}


def shape(*documents):
    """The JSON types seen at each path of these documents, as in {"$.tenants[].id": ["string"]}."""
    seen = {}

    def visit(value, path):
        seen.setdefault(path, set()).add(_JSON_TYPES[type(value)])
        if isinstance(value, dict):
            for key, inner in value.items():
                visit(inner, f"{path}.{key}")
        elif isinstance(value, list):
            for inner in value:
                visit(inner, f"{path}[]")

    for document in documents:
        visit(document, "$")
    return {path: sorted(types) for path, types in seen.items()}


def shape_breaks(old, new, place=""):
    """Every field is still there, with no type that a reader of the release could not have met."""
    for path, types in old.items():
        known = {*types, "integer"} if "number" in types else set(types)
        if path not in new:
            yield f"{place}: {path} is gone"
        elif types != ["null"] and not known.issuperset(new[path]):  # null alone says nothing of a field's type
            yield f"{place}: {path} was {types}, and is {new[path]}"


def column_breaks(old, new, place=""):
    """A spreadsheet finds a column by its place, so new ones go at the end."""
    if new[: len(old)] != old:
        yield f"{place}: the columns were {old}, and are {new}"


def metric_breaks(old, new):
    """A new label breaks queries that match series one to one. A new value of a label does not."""
    for name, before in old.items():
        after = new.get(name)
        if after is None:
            yield f"{name} is gone"
        elif before["type"] != after["type"]:
            yield f"{name} was a {before['type']}, and is a {after['type']}"
        elif before["labels"].keys() != after["labels"].keys():
            yield f"{name} had the labels {list(before['labels'])}, and has {list(after['labels'])}"
        else:
            for label, values in before["labels"].items():
                if lost := set(values) - set(after["labels"][label]):
                    yield f"{name} has no series with {label} in {sorted(lost)}"


def schema_breaks(old, new, place=""):
    """Either end may be the older one, so a field can neither narrow nor widen, and a new one is optional."""
    before, after = _message(old), _message(new)
    if set(before["required"]) != set(after["required"]):
        yield f"{place} required {before['required']}, and requires {after['required']}"
    if after.get("additionalProperties") is False:
        yield f"{place} refuses fields that it does not know"
    for name, field in before["properties"].items():
        if field != after["properties"].get(name):
            yield f"{place}/{name} was {field}, and is {after['properties'].get(name)}"


def _message(schema):
    """A JSON Schema with its references resolved, and without its prose."""

    def plain(node):
        if isinstance(node, list):
            return [plain(inner) for inner in node]
        if not isinstance(node, dict):
            return node
        if "$ref" in node:
            return plain(schema["$defs"][node["$ref"].rpartition("/")[2]])
        return {key: plain(inner) for key, inner in node.items() if key not in ("title", "description")}

    return plain(schema)
