"""The checks and the engines share no code, so that a fault in one can't hide in the other."""

import ast

import pytest
from support import ROOT

import qlext

PACKAGE = ROOT / "qlext"
CHECKS = PACKAGE / "_validation"

# Beyond qlext's public names. None of these reads a market or works out a price.
ALLOWED = {
    "qlext._arguments": {"wrong_type"},
    "qlext._bridge.engine": {"is_built_in"},
    "qlext._bridge.instrument": {"require_attachment", "suits"},
    "qlext._bridge.payoff": {"read_payoff"},
    "qlext._engines.built_in": {"arguments_of"},
    "qlext._instruments.own": {"given_to"},
    "qlext.models": set(qlext.models.__all__),
}


def imports_from_qlext(path):
    """Each as a module and a name, wherever it is in the file. A whole module's name is "*"."""
    package = path.relative_to(ROOT).parts[:-1]
    found = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found += [(alias.name, "*") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = ".".join(filter(None, (*base, node.module)))
            found += [(module, alias.name) for alias in node.names]
    return [(module, name) for module, name in found if module.split(".")[0] == "qlext"]


def is_a_check(module, name):
    return f"{module}.{name}".startswith("qlext._validation")


def is_allowed(module, name):
    is_public = name in qlext.__all__ and name not in ("formulas", "replicate", "implied_correlation", "Book")
    return is_a_check(module, name) or is_public or name in ALLOWED.get(module, ())


def test_nothing_imports_the_checks():
    paths = [path for path in PACKAGE.rglob("*.py") if CHECKS not in path.parents and path != PACKAGE / "__init__.py"]
    assert paths
    assert [(path, found) for path in paths for found in imports_from_qlext(path) if is_a_check(*found)] == []


@pytest.mark.parametrize("path", sorted(CHECKS.rglob("*.py")), ids=lambda path: str(path.relative_to(CHECKS)))
def test_a_check_imports_no_reader_and_no_pricer(path):
    assert [found for found in imports_from_qlext(path) if not is_allowed(*found)] == []
