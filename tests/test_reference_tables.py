"""The generators in tests/data reproduce the reference tables, and share no code with the library."""

import csv
import importlib
import re
import sys

import pytest
from support import ROOT

DATA = ROOT / "tests/data"
# Rows, counted from 0. Each script checks its whole table when run.
SAMPLES = {
    "lognormal_spread": [*range(13), *range(13, 513, 50)],  # the edge cases, and some of each other set
    "model_spread": [4, 11, 17],
    "basket": [0, 33, 66, 99],
    "average": [0, 10],
}


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(DATA)
    return importlib.import_module


@pytest.mark.parametrize("table", SAMPLES)
def test_a_generator_reproduces_its_table(load, table):
    generator = load(f"make_{table}")
    rows = load("table_files").read_rows(generator.TABLE)
    options = {"points": 2**11} if table == "average" else {}
    for row in (rows[i] for i in SAMPLES[table]):
        inputs = {column: text for column, text in row.items() if column not in generator.FORMATS}
        prices = generator.recompute(inputs, **options)
        for column, limit in generator.allowed(row, prices).items():
            assert prices[column] == pytest.approx(float(row[column]), rel=0.0, abs=limit), (column, row)


def test_a_wrong_price_is_reported_and_only_a_rewrite_changes_it(load, monkeypatch, tmp_path):
    generator, files = load("make_basket"), load("table_files")
    true_row = files.read_rows(generator.TABLE)[0]
    wrong_row = {**true_row, "call": repr(float(true_row["call"]) + 1e-9)}
    table = tmp_path / "basket.csv"
    with table.open("w", newline="") as file:
        csv.writer(file).writerows([wrong_row.keys(), wrong_row.values()])

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["make_basket.py", *arguments])
        files.compare_or_rewrite(table, generator.recompute, generator.allowed, generator.FORMATS)

    with pytest.raises(SystemExit, match="line 2: call is"):
        run()
    assert files.read_rows(table) == [wrong_row]
    run("--rewrite")
    assert float(files.read_rows(table)[0]["call"]) == pytest.approx(float(true_row["call"]), abs=1e-10)


def test_no_generator_imports_the_library():
    importing = re.compile(r"^\s*(from|import) (qlext|support)", re.MULTILINE)
    assert [path.name for path in DATA.glob("*.py") if importing.search(path.read_text(encoding="utf-8"))] == []
