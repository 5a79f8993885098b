"""Whose code is it, has it replaced a method of ours, and what does it lose if it has?"""

import functools
import importlib.util
import os
import sys
import sysconfig
import types
from collections.abc import Iterable

_PACKAGES = ("QuantLib", "numba", "numpy", "pandas", "scipy")


@functools.cache
def _package_folders() -> tuple[str, ...]:
    specs = filter(None, map(importlib.util.find_spec, _PACKAGES))
    folders = [folder for spec in specs for folder in spec.submodule_search_locations or ()]
    return tuple(os.path.join(folder, "") for folder in (*folders, os.path.dirname(os.path.dirname(__file__))))


@functools.cache
def _is_library_file(path: str) -> bool:
    standard = os.path.join(sysconfig.get_path("stdlib"), "")
    is_installed = "site-packages" in path or "dist-packages" in path  # these may be inside the standard folder
    return path.startswith(_package_folders()) or (path.startswith(standard) and not is_installed)


def _is_library_namespace(namespace: dict[str, object]) -> bool:
    if getattr(namespace.get("__spec__"), "origin", None) in ("built-in", "frozen"):
        return True
    path = namespace.get("__file__")
    return isinstance(path, str) and _is_library_file(path)


def is_users(code: types.ModuleType | types.FunctionType | type) -> bool:
    """Whether it is from anywhere but Python, qlext and the libraries under it. Its file decides, and not its name."""
    if isinstance(code, types.ModuleType):
        return not _is_library_namespace(vars(code))
    if isinstance(code, types.FunctionType):
        return not _is_library_namespace(code.__globals__)
    module = sys.modules.get(code.__module__)
    return module is None or is_users(module) or vars(module).get(code.__name__) is not code


def overrides(instance: object, base: type, *names: str) -> bool:
    """Whether any of the instance's methods by these names isn't the one that ``base`` has."""
    for name in names:
        method = getattr(instance, name, None)
        if getattr(method, "__func__", method) is not getattr(base, name, None):
            return True
    return False


def disinherit(subclass: type, root: type, leader: str, followers: Iterable[str]) -> None:
    """Where a subclass replaces an earlier ``leader`` method, what was written for that one reverts to ``root``'s.

    So a new price doesn't come with the Greeks of an old one, unless its own class asks for them.
    """
    bases = subclass.__mro__[: subclass.__mro__.index(root)]
    definers = [place for place, base in enumerate(bases) if leader in vars(base)]
    if len(definers) > 1:
        for name in followers:
            if not any(name in vars(base) for base in bases[: definers[0] + 1]):
                setattr(subclass, name, vars(root)[name])
