"""What an editor and `help()` show."""

import ast
import inspect
import pydoc
import re
import subprocess
import sys

import pytest
from support import ROOT

import qlext

PROGRAM = ROOT / "tests/users_program.py"
MODULES = qlext, qlext.formulas, qlext.models
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]
CALLED = [
    value
    for value in PUBLIC
    if callable(value) and not issubclass(value if isinstance(value, type) else int, Exception)
]


def test_mypy_flags_a_users_mistakes_and_nothing_else(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\nmypy_path = {ROOT}\nignore_missing_imports = True\nfollow_imports = silent\n"
    )
    result = subprocess.run([sys.executable, "-m", "mypy", PROGRAM], cwd=tmp_path, capture_output=True, text=True)
    flagged = {int(line) for line in re.findall(r"users_program\.py:(\d+): error", result.stdout)}
    wrong = {number for number, line in enumerate(PROGRAM.read_text().splitlines(), 1) if line.endswith("# wrong")}
    assert flagged == wrong, result.stdout + result.stderr


@pytest.mark.parametrize("value", CALLED, ids=lambda value: value.__name__)
def test_every_signature_fits_on_a_screen(value):
    lines = pydoc.plain(pydoc.render_doc(value)).splitlines()
    assert max(map(len, lines)) <= 5 * 120


@pytest.mark.parametrize("engine", [value for value in PUBLIC if getattr(value, "__name__", "").endswith("Engine")])
def test_help_shows_an_engines_own_arguments_and_each_is_a_typed_attribute(engine):
    names = list(inspect.signature(engine.__init__).parameters)[1:]
    assert list(inspect.signature(engine).parameters)[: len(names)] == names
    annotated = {name for base in engine.__mro__ for name in vars(base).get("__annotations__", ())}
    assert engine is qlext.PricingEngine or set(names) <= annotated


def test_each_type_name_has_one_meaning():
    owners = {}
    for path in (ROOT / "qlext").rglob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            targets = node.targets if isinstance(node, ast.Assign) else [getattr(node, "target", None)]
            for name in [node.name] if isinstance(node, ast.ClassDef) else [getattr(x, "id", "") for x in targets]:
                if re.fullmatch(r"[A-Z][a-z]\w*", name):
                    owners.setdefault(name, []).append(path.name)
    del owners["Array"]  # the checks import nothing from the formulas, so they have their own alias for numpy's array
    assert {name: paths for name, paths in owners.items() if len(paths) > 1} == {}
