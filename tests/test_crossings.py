"""The one search for a basket's crossings of its strike, compiled and not."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr

from qlext.formulas._kernels import basket

FORMS = pytest.mark.parametrize("form", ["call", "plain"])


def chance_above(form, amounts, first, strike):
    """Of a sum of exponentials in one standard normal, through the kernel."""
    amounts = np.array(amounts) * np.exp(0.5 * np.square(first))  # the kernel's terms have a mean of their amounts
    one_node = np.zeros((1, 0)), np.ones(1)
    with np.errstate(all="ignore"):
        sums = getattr(basket.block_sums, form)
        return sums(amounts, np.array([first]), np.zeros((0, 0)), np.array([strike]), *one_node, 0)[1].item()


@FORMS
@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("half_width", [0.2, 0.01])
@pytest.mark.parametrize("centre", np.linspace(-1.0, 1.0, 7))
def test_two_crossings_between_neighbouring_readings(form, sign, half_width, centre):
    """cosh(u - centre) is below cosh(half_width) just within that distance of the centre."""
    amounts = sign * 0.5 * np.exp([-centre, centre])
    within = ndtr(centre + half_width) - ndtr(centre - half_width)
    expected = 1.0 - within if sign > 0.0 else within
    assert chance_above(form, amounts, [1.0, -1.0], sign * np.cosh(half_width)) == pytest.approx(expected, abs=1e-11)
    assert chance_above(form, amounts, [1.0, -1.0], sign * 0.9999) == float(sign > 0.0)


@FORMS
def test_random_sums_against_a_dense_search(form):
    random, grid, crossings = np.random.default_rng(7), np.linspace(-8.0, 8.0, 4001), set()
    for _ in range(200):
        amounts, first = random.normal(size=5), random.uniform(-0.8, 0.8, 5)
        strike = amounts @ np.exp(first * random.normal())

        def excess(u, amounts=amounts, first=first, strike=strike):
            return np.exp(np.multiply.outer(u, first)) @ amounts - strike

        is_above = excess(grid) > 0.0
        cells = np.flatnonzero(np.diff(is_above))
        below = [ndtr(brentq(excess, grid[cell], grid[cell + 1], xtol=1e-14)) for cell in cells]
        expected = is_above[-1] + np.where(is_above[cells], 1.0, -1.0) @ below
        assert chance_above(form, amounts, first, strike) == pytest.approx(expected, abs=1e-10)
        crossings.add(len(cells))
    assert {1, 2, 3} <= crossings
