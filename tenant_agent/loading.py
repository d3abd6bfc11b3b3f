"""Find the class that `kind = "python"` names: beside the configuration file first, else among installed modules.

The file's folder goes at the end of `sys.path`, so that the tenant's modules can import each other. At the front,
a `pricing.py` or `random.py` of theirs would replace the module that the agent or a library needs. So when the named
module has the name of an installed one, it is imported under a made-up package that stands for the folder.
"""

import hashlib
import importlib.util
import os
import pkgutil
import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any


def find_class(name: str, folder: Path) -> Any:
    """`name` is like `module:Class` or `package.module:Class`. Raises whatever the import raises."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    if _is_shadowed(name, folder):
        name = f"{_package_for(folder)}.{name}"
    return pkgutil.resolve_name(name)


def _is_shadowed(name: str, folder: Path) -> bool:
    """Whether the folder holds the named module, but a plain import would find another."""
    top, *inner = name.partition(":")[0].split(".")
    beside = PathFinder.find_spec(top, [str(folder)]) if top.isidentifier() else None
    if beside is None:
        return False
    # A folder without __init__.py may be mere data. It counts only if it holds the next part of the name.
    if beside.origin is None and not (inner and PathFinder.find_spec(inner[0], [str(folder / top)])):
        return False
    by_name = importlib.util.find_spec(top)
    return by_name is None or by_name.origin != beside.origin


def _package_for(folder: Path) -> str:
    """The name of a package whose modules are the files in the folder."""
    name = f"_beside_config_{hashlib.sha256(os.fsencode(folder)).hexdigest()[:8]}"
    if name not in sys.modules:
        spec = ModuleSpec(name, loader=None, is_package=True)
        spec.submodule_search_locations = [str(folder)]
        sys.modules[name] = importlib.util.module_from_spec(spec)
    return name
