"""The examples, the manual's code, and the promises about layers and names."""

import ast
import doctest
import inspect
import os
import re
import runpy
import subprocess
import sys
import types

import pytest
import QuantLib as ql
from support import ROOT

import qlext

PRINTS = {
    "quickstart": [
        "0.358812  0.3588",
        "0.370665  0.370665",
        "0.425493  0.425493",
        "6.653058  6.653058",
        "0.499867  0.499867",
    ],
    "existing_script": ["option 0.358812, position 358,812"],
    "spark_spread": ["implies a correlation of 0.79", "ok, every trusted"],
    "digital_cap": ["NPV 78,8", "central hedge, 10 bp wide: 78,8"],
    "average_price": ["10 of 64 fixings known", "Brent 2026-06-30       11", "WTI   2026-09-22        7"],
    "steepener": ["with the smiles", "at-the-money vols"],
    "own_engine": ["correlation 0.9: 2.203016"],
    "own_model": ["exact             5.88883396", "regime by regime  5.88883396"],
    "book_scenarios": ["120 trades worth 132,932", "250 scenarios", "1Y swap: -3.65", "2Y swap: 0.00"],
    "spread_calculator": ["lower bound  6.653058", "exact price  6.653065"],
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run(*arguments, **variables):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **variables}
    return subprocess.run([sys.executable, *map(str, arguments)], env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("name", PRINTS)
def test_examples(name):
    result = run("-W", "error::UserWarning", ROOT / "examples" / f"{name}.py")
    assert result.returncode == 0, result.stderr
    assert [line for line in PRINTS[name] if line not in result.stdout] == [], result.stdout


def test_the_calculator_takes_options_and_refuses_bad_ones():
    calculator = ROOT / "examples/spread_calculator.py"
    expected = qlext.formulas.spread(1, -3.0, 100.0, 96.0, 0.1, 0.05, 0.5, 0.975309912028)
    assert (
        f"exact price  {expected:.6f}"
        in run(calculator, *["--maturity", "0.25", "--strike", "-3", "--yield1", ".1", "--yield2", ".1"]).stdout
    )
    for typed, complaint in (
        ("--damping 40", "--damping is 40,"),
        ("--vol1 -0.2 --maturity 4", "--vol1 is -0.2;"),
        ("--vol2 20 --maturity 4", "--vol2 is 20; with --maturity 4 "),
    ):
        refused = run(calculator, *typed.split())
        assert refused.returncode == 2 and complaint in refused.stderr


def test_the_pictures_are_drawn(tmp_path):
    pytest.importorskip("matplotlib")
    assert run(ROOT / "examples/pictures.py", tmp_path, MPLBACKEND="agg").returncode == 0
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in (ROOT / "docs").glob("*.png")}


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run_page(page):
    """Each page continues from the README's code. A line that ends in `# number` must give that number."""
    names = {}
    for block in blocks(PAGES[0]) + (blocks(page) if page != PAGES[0] else []):
        lines = block.splitlines()
        for statement in ast.parse(block).body:
            if shown := re.search(r"# (-?\d+\.(\d+))$", lines[statement.end_lineno - 1]):
                value = eval(compile(ast.Expression(statement.value), page.name, "eval"), names)
                assert f"{value:.{len(shown[2])}f}" == shown[1], lines[statement.lineno - 1]
            else:
                exec(compile(ast.Module([statement], []), page.name, "exec"), names)
    return names


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_manuals_code_runs_and_gives_the_values_shown(page):
    run_page(page)


def test_the_recipes_against_quantlib():
    made = types.SimpleNamespace(**run_page(ROOT / "docs/recipes.md"))

    def native(process, payoff, expiry, kind=ql.AnalyticEuropeanEngine, *more):
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(expiry))
        option.setPricingEngine(kind(process, *more))
        return option.NPV()

    def call_spread(value, strike, half):
        return (value(strike - half) - value(strike + half)) / (2.0 * half)

    def on(process, expiry):
        return lambda strike: native(process, ql.PlainVanillaPayoff(ql.Option.Call, strike), expiry)

    expiry, discount = made.today + 365, made.rates.discount(made.today + 365)
    assert made.on_table.NPV() == pytest.approx(call_spread(on(made.skewed, expiry), 150.0, 0.01), abs=1e-6)
    assert made.on_section.NPV() == pytest.approx(
        discount * call_spread(made.section.optionPrice, 150.0, 0.01), abs=1e-6
    )
    assert made.on_section.NPV() == pytest.approx(call_spread(on(made.sampled, expiry), 150.0, 0.01), abs=1e-5)
    late = made.usd.discount(made.delivery) / made.usd.discount(made.expiry)
    assert made.fx.NPV() == pytest.approx(1e6 * late * call_spread(on(made.eurusd, made.expiry), 1.12, 1e-5), rel=1e-6)
    plain = ql.PlainVanillaPayoff(ql.Option.Call, 120.0)
    at_home = ql.BlackScholesMertonProcess(made.share, made.dividends, made.usd, made.vols)
    fx_vol = ql.BlackConstantVol(made.today, ql.TARGET(), made.fx_vols.blackVol(expiry, 1.10), made.days)
    fx_market = made.eur, ql.BlackVolTermStructureHandle(fx_vol), ql.QuoteHandle(ql.SimpleQuote(-0.3))
    ours = qlext.attach(
        ql.VanillaOption(plain, ql.EuropeanExercise(expiry)), qlext.QuadratureEuropeanEngine(made.quanto)
    )
    assert ours.NPV() == pytest.approx(native(at_home, plain, expiry, ql.QuantoEuropeanEngine, *fx_market), abs=1e-9)


def test_the_reference_page_is_current():
    page = runpy.run_path(ROOT / "docs/reference.py")["page"]()
    assert page == (ROOT / "docs/reference.md").read_text(encoding="utf-8"), "run python docs/reference.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("module", [qlext, qlext.formulas, qlext.models], ids=lambda module: module.__name__)
def test_public_names_have_docstrings_whose_examples_hold(module):
    for name in module.__all__:
        value = getattr(module, name)
        assert inspect.getdoc(value), name
        for test in doctest.DocTestFinder(recurse=False).find(value, name):
            assert doctest.DocTestRunner().run(test).failed == 0, name


LAYERS = {
    "_errors": 0,
    "_arguments": 0,
    "formulas": 1,
    "models": 1,
    "_bridge": 2,
    "_market": 2,
    "_instruments": 3,
    "_engines": 3,
    "_analysis": 4,
    "_books": 4,
    "_validation": 4,
}


def test_imports_point_one_way():
    for path in (ROOT / "qlext").rglob("*.py"):
        part = path.relative_to(ROOT / "qlext").parts[0].removesuffix(".py")
        if part == "__init__":
            continue
        imports = re.findall(r"^\s*(?:from|import) ([\w.]+)", path.read_text(encoding="utf-8"), re.MULTILINE)
        assert LAYERS[part] > 1 or "QuantLib" not in imports, path
        assert all(LAYERS[name.split(".")[1]] <= LAYERS[part] for name in imports if name.startswith("qlext.")), path


def test_books_know_no_engine():
    for path in (ROOT / "qlext/_books").glob("*.py"):
        assert set(re.findall(r"qlext\._engines\.(\w+)", path.read_text(encoding="utf-8"))) <= {"built_in", "pricer"}, (
            path
        )


def test_pricing_works_with_nowhere_to_cache():
    pytest.importorskip("numba")
    code = "import qlext; print(qlext.formulas.spread(1, 4.0, 100.0, 96.0, 0.2, 0.1, 0.5))"
    # The only cache locator left on is one that declines every ordinary file.
    result = run("-c", code, NUMBA_CACHE_LOCATOR_CLASSES="IPythonCacheLocator")
    assert float(result.stdout) == pytest.approx(6.90309894591094, abs=1e-12), result.stderr
