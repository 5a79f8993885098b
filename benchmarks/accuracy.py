"""Prints the worst errors of the spread engines: on the reference prices, and in a search for bad cases."""

import csv
from pathlib import Path

import numpy as np
import QuantLib as ql
from run import COMPILED, DAYS, TODAY, cases, curve, option

import qlext
from qlext import formulas
from qlext.formulas._kernels import entries

NAMES = ("strike", "forward1", "forward2", "std_dev1", "std_dev2", "correlation")
# Rows of a table of trades, which has a column for each.
STRIKE_AND_FORWARDS, STD_DEVS, CORRELATION = slice(1, 4), slice(4, 6), 6
STD_DEV_RANGE = (0.002, 3.0)  # that the climb stays within


def lognormal_model(first, second, row):
    model = qlext.models.Lognormal(vol1=row["std_dev1"], vol2=row["std_dev2"], correlation=row["correlation"])
    return qlext.FourierSpreadEngine(first, second, model=model)


def on_reference_rows():
    with open(Path(__file__).parent.parent / "tests/data/lognormal_spread.csv") as file:
        rows = [
            {key: text if key == "set" else float(text) for key, text in row.items()} for row in csv.DictReader(file)
        ]
    engines = {
        "QuadratureSpreadEngine": lambda first, second, row: qlext.QuadratureSpreadEngine(
            first, second, row["correlation"]
        ),
        "FourierSpreadEngine": lognormal_model,
        "SmileSpreadEngine": lambda first, second, row: qlext.SmileSpreadEngine(first, second, row["correlation"]),
    }
    print("| Engine | Rows | Plain | Digital | Refused |\n|---|---|---|---|---|")
    for name, make in engines.items():
        for sets in (["ordinary"], ["hard", "edge"]):
            errors, chosen = [], [row for row in rows if row["set"] in sets]
            for row in chosen:
                vols = [ql.BlackConstantVol(TODAY, ql.NullCalendar(), row[key], DAYS) for key in NAMES[3:5]]
                legs = [
                    ql.BlackProcess(
                        ql.QuoteHandle(ql.SimpleQuote(row[key])), curve(0.0), ql.BlackVolTermStructureHandle(vol)
                    )
                    for key, vol in zip(NAMES[1:3], vols, strict=True)
                ]
                try:
                    plain, digital = (option(make(*legs, row), row["strike"], digital=d).NPV() for d in (False, True))
                except ValueError:
                    continue
                errors.append(
                    [(plain - row["call"]) / sum(abs(row[key]) for key in NAMES[:3]), digital - row["digital_call"]]
                )
            plain, digital = np.abs(errors).max(axis=0)
            label, refused = f"{len(chosen)} {' and '.join(sets)}", len(chosen) - len(errors)
            print(f"| `{name}` | {label} | {plain:.0e} | {digital:.0e} | {refused} |")


def errors_of(trades):
    """Against fine panels, with a row for the plain option and one for the digital."""
    plain, digital = np.array([entries.fine_prices.call(*trade) for trade in trades.T.tolist()]).T
    scale = abs(trades[STRIKE_AND_FORWARDS]).sum(axis=0)
    return abs(np.array([(formulas.spread(*trades) - plain) / scale, formulas.digital_spread(*trades) - digital]))


def search(size, climbers, steps):
    """Random calls and puts, then a random climb from the worst of them."""
    random = np.random.default_rng(3)
    trades = np.hstack([[random.choice([-1.0, 1.0], size // 2), *cases(size // 2, hard)[1:]] for hard in (False, True)])
    errors = errors_of(trades)
    print(f"\nAgainst fine panels, {size:,} random cases: plain {errors[0].max():.0e}, digital {errors[1].max():.0e}")
    for kind, name in enumerate(("plain", "digital")):
        chosen = errors[kind].argsort()[-climbers:]
        best, worst = trades[:, chosen], errors[kind, chosen]
        for _ in range(steps):
            factors = np.exp(random.normal(size=(6, climbers)) * 10.0 ** random.uniform(-3.0, -0.5, climbers))
            moved = best.copy()
            moved[STRIKE_AND_FORWARDS] *= factors[:3]
            moved[STD_DEVS] = (best[STD_DEVS] * factors[3:5]).clip(*STD_DEV_RANGE)
            moved[CORRELATION] = np.maximum(1.0 - (1.0 - best[CORRELATION]) * factors[5], -1.0)
            found = errors_of(moved)[kind]
            best, worst = np.where(found > worst, moved, best), np.maximum(found, worst)
        print(f"After climbing, {name}: {worst.max():.0e} at {best[:, worst.argmax()].round(6).tolist()}")


if __name__ == "__main__":
    ql.Settings.instance().evaluationDate = TODAY
    on_reference_rows()
    search(*((2_000_000, 2000, 300) if COMPILED else (10_000, 50, 30)))
