"""Array arguments: columns of objects, pandas labels, and limits on size."""

import decimal
import itertools

import numpy as np
import pytest
from support import pair, spread

import qlext
from qlext import formulas

MARKET = 4.0, 100.0, 96.0, 0.2, 0.1, 0.5


def test_objects_that_are_numbers_and_words_for_sides():
    expected = formulas.spread([1, -1, -1], *MARKET).tolist()
    strikes = np.array([4, 4.0, decimal.Decimal(4)], object)
    for sides in (["call", "PUT", "Put"], np.array(["Call", "put", "put"]), ["CALL", -1, "put"]):
        assert formulas.spread(sides, strikes, *MARKET[1:]).tolist() == expected
    assert formulas.skew_digital("Put", 100.0, 100.0, 0.2, 0.0) == formulas.skew_digital(-1, 100.0, 100.0, 0.2, 0.0)
    with pytest.raises(TypeError, match=r"option_type\[1\] is 'c'"):
        formulas.spread(["call", "c"], *MARKET)
    for bad in (None, "4.0", True):
        with pytest.raises(TypeError, match=r"strike\[1\]"):
            formulas.spread(1, np.array([4.0, bad], object), *MARKET[1:])


def test_labels_must_line_up():
    pd = pytest.importorskip("pandas")
    first, second = pd.Series({"Jan": 100.0, "Feb": 50.0}), pd.Series({"Feb": 48.0, "Jan": 96.0})
    assert formulas.spread(1, 4.0, first, second[first.index], *MARKET[3:])[0] == formulas.spread(1, *MARKET)
    for call in (
        lambda: formulas.spread(1, 4.0, first, second, *MARKET[3:]),
        lambda: formulas.spread_greeks(1, 4.0, pd.DataFrame([first]), second, *MARKET[3:]),
        lambda: formulas.skew_digital(1, first, second, 0.2, 0.0),
        lambda: qlext.Book([]).scenario_totals(spot=first / 1e3, vol=second / 1e3),
    ):
        with pytest.raises(ValueError, match="labels"):
            call()
    legs = [leg.process for leg in pair()]
    book, shocks = (
        qlext.Book([spread(qlext.QuadratureSpreadEngine(*legs, 0.5))]),
        dict(zip(legs, (0.1, -0.1), strict=True)),
    )
    for labelled in (pd.Series(shocks), pd.DataFrame([shocks])):
        assert book.scenario_totals(spot=labelled).tolist() == book.scenario_totals(spot=shocks).tolist()


@pytest.mark.parametrize(
    "call",
    [
        lambda: qlext.GaussLegendre(10**7, 8),
        lambda: qlext.Midpoint(0.0, 1.0, 10**10),
        lambda: qlext.set_threads(10**6),
        lambda: formulas.expected_payoff(abs, 100.0, 0.2, breakpoints=itertools.count(1)),
        lambda: formulas.expected_payoff(
            abs, 100.0, 0.2, breakpoints=range(1, 999), rule=qlext.GaussLegendre(20_000, 8)
        ),
        lambda: formulas.spread(1, np.ones((10**5, 1)), np.ones(10**5), *MARKET[2:]),
        lambda: qlext.Book([]).scenario_totals(spot=np.broadcast_to(0.0, 10**10)),
    ],
)
def test_sizes_beyond_their_limit_are_refused_at_once(call):
    with pytest.raises(ValueError, match="at most"):
        call()
