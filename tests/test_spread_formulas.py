import concurrent.futures
import math
import multiprocessing
import os
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special
from support import market_of, reference, scale_of

import qlext
from qlext import formulas
from qlext.formulas._kernels import entries, jit

deviations = st.one_of(st.just(0.0), st.floats(0.002, 3.0))
correlations = st.one_of(st.sampled_from([-1.0, 1.0, 1.0 - 1e-12]), st.floats(-1.0, 1.0))
markets = st.tuples(
    st.floats(-300.0, 300.0), st.floats(30.0, 130.0), st.floats(30.0, 130.0), deviations, deviations, correlations
)


def random_cases(size, seed=1):
    uniform = np.random.default_rng(seed).uniform
    f2, s1 = 100.0 * np.exp(uniform(-1.0, 1.0, size)), np.exp(uniform(math.log(0.002), math.log(3.0), size))
    s2 = np.minimum(s1 * np.exp(uniform(-2.0, 2.0, size)), 3.0)
    rho = np.where(uniform(size=size) < 0.6, uniform(-1.0, 1.0, size), 1.0 - 10.0 ** uniform(-5.0, -1.0, size))
    width = np.sqrt((100.0 * s1) ** 2 + (f2 * s2) ** 2 - 200.0 * rho * f2 * s1 * s2)
    return 100.0 - f2 + uniform(-3.0, 3.0, size) * width, np.full(size, 100.0), f2, s1, s2, rho


@pytest.mark.parametrize(("side", "name"), [(1, "call"), (-1, "put")])
def test_every_reference_row(side, name):
    rows = reference()
    market = np.array([market_of(row) for row in rows]).T
    plain = formulas.spread(side, *market) - [row[name] for row in rows]
    assert abs(plain / [scale_of(row) for row in rows]).max() < 1e-12
    assert abs(formulas.digital_spread(side, *market) - [row[f"digital_{name}"] for row in rows]).max() < 1e-10


def test_the_default_rule_agrees_with_fine_panels_on_random_hard_cases():
    cases = random_cases(60_000 if jit.is_compiled() else 600)
    fine = np.array([entries.fine_prices.call(1.0, *case) for case in np.transpose(cases).tolist()]).T
    assert (abs(formulas.spread(1, *cases) - fine[0]) / (abs(cases[0]) + cases[1] + cases[2])).max() < 1e-12
    assert abs(formulas.digital_spread(1, *cases) - fine[1]).max() < 1e-10


@pytest.mark.parametrize("case", [case for case in np.transpose(random_cases(40, 2)).tolist() if abs(case[5]) < 0.95])
def test_against_scipy_conditioning_on_the_first_leg(case):
    strike, f1, f2, s1, s2, rho = case

    def integrand(x):
        room = f1 * math.exp(s1 * x - 0.5 * s1 * s1) - strike
        score = (
            (math.log(room / f2) / s2 + 0.5 * s2 - rho * x) / math.sqrt(1.0 - rho * rho) if room > 0.0 else -math.inf
        )
        return special.ndtr(score) * math.exp(-0.5 * x * x) / math.sqrt(2.0 * math.pi)

    start = max(math.log(strike / f1) / s1 + 0.5 * s1, -9.0) if strike > 0.0 else -9.0
    points = start + np.geomspace(1e-9, 18.0, 60)
    expected = integrate.quad(integrand, start, start + 19.0, points=points, epsabs=1e-13, limit=900, full_output=1)[0]
    assert formulas.digital_spread(1, *case) == pytest.approx(expected, abs=1e-10)


@given(markets)
def test_parity_and_bounds(market):
    strike, f1, f2 = market[:3]
    noise = 2e-12 * (f1 + f2 + abs(strike))
    for formula in (formulas.spread, formulas.bjerksund_stensland):
        call, put = formula(1, *market), formula(-1, *market)
        assert call - put == pytest.approx(f1 - f2 - strike, abs=noise)
        assert min(call, put) >= 0.0
        assert call <= f1 + max(-strike, 0.0) + noise
    assert formulas.bjerksund_stensland(1, *market) <= formulas.spread(1, *market) + noise
    total = formulas.digital_spread(1, *market) + formulas.digital_spread(-1, *market)
    assert total == pytest.approx(1.0, abs=2e-10) or (total == 0.0 and f1 - f2 == strike)


@given(markets, st.floats(0.01, 20.0))
def test_calls_fall_with_the_strike(market, rise):
    for formula in (formulas.spread, formulas.digital_spread):
        assert formula(1, market[0] + rise, *market[1:]) <= formula(1, *market) + 1e-9


@given(markets, st.integers(-14, 30))
def test_scale_invariance(market, power):
    factor = 2.0**power
    scaled = (*(factor * x for x in market[:3]), *market[3:])
    assert formulas.spread(1, *scaled) / factor == pytest.approx(formulas.spread(1, *market), abs=1e-10)
    assert formulas.digital_spread(1, *scaled) == pytest.approx(formulas.digital_spread(1, *market), abs=1e-10)


PAIRS = [
    (formulas.spread, formulas.spread_greeks),
    (formulas.digital_spread, formulas.digital_spread_greeks),
    (formulas.bjerksund_stensland, formulas.bjerksund_stensland_greeks),
]


@pytest.mark.parametrize(("price", "greeks"), PAIRS)
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("sets", "tolerance"), [(("ordinary",), 1e-7), (("hard", "edge"), 2e-5)])
def test_greeks_are_the_derivatives(price, greeks, side, sets, tolerance):
    rows = reference(*sets)[:: 1 if jit.is_compiled() else 4]
    if price is formulas.bjerksund_stensland:  # it jumps where the legs swap
        rows = [row for row in rows if abs(row["forward2"] + row["strike"]) > 1.0]
    rows = [row for row in rows if abs(row["strike"]) > 1e-8 or row["strike"] == 0.0]
    market = np.array([market_of(row) for row in rows]).T
    _, f1, f2, s1, s2, rho = market
    width = np.minimum(
        np.sqrt((f1 * s1) ** 2 + (f2 * s2) ** 2 - 2.0 * rho * f1 * f2 * s1 * s2), 0.2 * np.minimum(f1, f2)
    )
    size = 1.0 if price is formulas.digital_spread else width
    found = greeks(side, *market, 0.9)
    assert np.array_equal(found.value, price(side, *market, 0.9))
    for name, of, argument, unit in (
        ("strike_sensitivity", "value", 0, width),
        ("delta1", "value", 1, width),
        ("delta2", "value", 2, width),
        ("vega1", "value", 3, np.minimum(s1, width / f1)),
        ("vega2", "value", 4, np.minimum(s2, width / f2)),
        ("correlation_sensitivity", "value", 5, 1.0 - abs(rho)),
        ("gamma1", "delta1", 1, width),
        ("cross_gamma", "delta1", 2, width),
        ("gamma2", "delta2", 2, width),
    ):
        step = np.zeros_like(market)
        step[argument] = 1e-3 * unit
        far_up, up, down, far_down = (getattr(greeks(side, *(market + k * step), 0.9), of) for k in (2, 1, -1, -2))
        change, expected = (8.0 * (up - down) - (far_up - far_down)) / 12e-3, getattr(found, name) * unit
        floor = 0.02 * (size if of == "value" else size / width)
        assert (abs(change - expected) / (abs(expected) + floor)).max() < tolerance, name


def test_strike_sensitivity_is_minus_the_digital_and_prices_are_homogeneous():
    market = np.array([market_of(row) for row in reference()]).T
    plain, digital = formulas.spread_greeks(1, *market), formulas.digital_spread_greeks(1, *market)
    assert plain.strike_sensitivity == pytest.approx(-digital.value, abs=1e-10)
    for greeks, degree in ((plain, 1.0), (digital, 0.0)):
        terms = market[:3] * [greeks.strike_sensitivity, greeks.delta1, greeks.delta2]
        assert (abs(terms.sum(axis=0) - degree * greeks.value) <= 1e-9 * abs(terms).sum(axis=0) + 1e-10).all()


def test_broadcasting_and_scalars():
    strikes, vols = np.arange(-20, 20, 10)[:, None], np.array([0.1, 0.2, 0.3], np.float32)
    table = formulas.spread([[[1]], [[-1]]], strikes, 100, 96, vols, 0.1, 0.5)
    assert table.shape == (2, 4, 3)
    one = formulas.spread(-1, 10.0, 100.0, 96.0, float(vols[1]), 0.1, 0.5)
    assert type(one) is float
    assert table[1, 3, 1] == pytest.approx(one, abs=1e-13)
    assert formulas.spread(1, [], 100.0, 96.0, 0.2, 0.1, 0.5).shape == (0,)


@pytest.mark.parametrize(
    ("position", "value", "words"),
    [
        (0, [1, 0], r"option_type\[1\] is 0"),
        (1, [[0.0, 1.0], [math.nan, 2.0]], r"strike\[1, 0\] is nan"),
        (2, np.r_[np.ones(300_000), -1.0], r"forward1\[300000\] is -1"),
        (4, -0.1, r"std_dev1 is -0\.1"),
        (6, [0.0, 1.01], r"correlation\[1\] is 1\.01"),
        (7, math.inf, "discount is inf"),
    ],
)
def test_a_bad_element_is_named_with_its_index(position, value, words):
    arguments = [1, 4.0, 100.0, 96.0, 0.2, 0.1, 0.5, 1.0]
    arguments[position] = value
    with pytest.raises(ValueError, match=words):
        formulas.spread(*arguments)


def batch(_=None):
    return formulas.spread(1, np.linspace(-30.0, 30.0, 5000), 100.0, 96.0, 0.2, 0.1, 0.5)


def test_threads_change_nothing():
    qlext.set_threads(1)
    try:
        expected = batch()
        assert qlext.set_threads(3) == 1
        with concurrent.futures.ThreadPoolExecutor(3) as pool:
            assert all(np.array_equal(found, expected) for found in pool.map(batch, range(4)))
    finally:
        qlext.set_threads(None)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform can't fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_child_prices():
    expected = batch()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(batch).get(60), expected)


@pytest.mark.skipif(not jit.is_compiled(), reason="too slow without numba")
def test_broadcast_inputs_are_never_expanded():
    batch()
    tracemalloc.start()
    result = formulas.bjerksund_stensland(1, np.arange(2000)[:, None], np.arange(1, 1001), 96.0, 0.2, 0.1, 0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * result.nbytes


def test_a_deep_put_whose_short_leg_alone_loads_on_the_outer_axis():
    market = 194.39892, 100.0, 246.342381, 0.0208034, 0.722696, -0.9925046
    assert formulas.spread(-1, *market) == pytest.approx(sum(market[:3]) - 200.0, abs=1e-13 * sum(market[:3]))
