"""`expected_payoff` finds the steps and kinks of a user's own payoff."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from qlext import formulas


def above(level, std_dev=0.2):
    return ndtr(math.log(100.0 / level) / std_dev - 0.5 * std_dev)


@given(st.floats(30.0, 300.0), st.floats(0.01, 1.5))
def test_a_step_is_found_wherever_it_is(level, std_dev):
    assert formulas.expected_payoff(lambda s: s > level, 100.0, std_dev) == pytest.approx(
        above(level, std_dev), abs=1e-11
    )


def test_corridors_staircases_and_kinks_are_found():
    assert formulas.expected_payoff(lambda s: 98.0 < s < 98.1, 100.0, 0.2) == pytest.approx(
        above(98.0) - above(98.1), rel=1e-9
    )
    assert formulas.expected_payoff(math.floor, 100.0, 0.2) == pytest.approx(sum(map(above, range(1, 900))), rel=1e-10)
    call = formulas.spread(1, 97.02, 100.0, 1.0, 0.2, 0.0, 0.0)
    assert formulas.expected_payoff(lambda s: max(s - 98.02, 0.0), 100.0, 0.2) == pytest.approx(call, rel=1e-11)
    with pytest.raises(ValueError, match="doesn't converge"):
        formulas.expected_payoff(lambda s: int(s * 1e9) % 2, 100.0, 0.2)
