"""The two questions that are asked about a user's code: is it theirs, and has it replaced a method of ours?"""

import functools
import importlib.util
import os
import sys
import sysconfig
import types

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
