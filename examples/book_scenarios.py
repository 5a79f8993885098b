"""A book's value, its risk, and its losses under scenarios."""

import numpy as np
from market import process, spread_call

import qlext

brent, wti = process(75.0, 0.30), process(71.0, 0.32)
engine = qlext.QuadratureSpreadEngine(brent, wti, 0.95)
book = qlext.Book(
    qlext.attach(spread_call(strike, 30 * months), engine) for strike in range(10) for months in range(1, 13)
)

value, risk = book.values().sum(), book.risk()  # pandas.DataFrame(risk) makes a table
print(f"{len(book)} trades worth {value:.2f}; deltas {risk['delta1'].sum():.2f} and {risk['delta2'].sum():.2f}")

random = np.random.default_rng(1)
common, own = random.normal(0.0, 0.02, 250), random.normal(0.0, 0.005, 250)
totals = book.scenario_totals(
    spot={brent: common + own, wti: common - own},
    vol=random.normal(0.0, 0.01, 250),
    correlation=random.uniform(-0.02, 0.02, 250),
)
print(f"1% worst loss over {len(totals)} scenarios: {value - np.quantile(totals, 0.01):.2f}")
