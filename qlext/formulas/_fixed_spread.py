"""The published spread quadrature: condition on the first leg, and integrate with a fixed rule."""

import numpy as np

from qlext.formulas._kernels import entries
from qlext.formulas._rules import Midpoint, Rule, nodes_of
from qlext.formulas._skew import SmileOption


def node_columns(
    rule: Rule,
    side: float,
    strike: float,
    f1: float,
    f2: float,
    s1: float,
    s2: float,
    rho: float,
    plain: float,
    cash: float,
) -> dict[str, list[float]]:
    """The rule's table, by column. The products add up to the undiscounted value."""
    if s1 == 0.0 and (s2 == 0.0 or isinstance(rule, Midpoint)):  # the first leg has no density to sum over
        value = entries.value.call(entries.EXACT, side, strike, f1, f2, s1, s2, rho, plain, cash)
        return {"point": [f1], "density": [1.0], "width": [1.0], "payoff": [value], "product": [value]}
    with np.errstate(under="ignore"):
        nodes = nodes_of(rule, f1, s1)
        # Given S1, a call on the spread is a put on S2 struck at S1 - K. Where that strike isn't positive
        # the published logarithm is undefined, and the put is simply never exercised.
        forward = f2 * np.exp(rho * s2 * (nodes.score.clip(-38.0, 38.0) - 0.5 * rho * s2))
        given = SmileOption(-side, nodes.point - strike, forward, s2 * np.sqrt((1.0 - rho) * (1.0 + rho)))
        paid = given.value(plain, cash)
        columns = nodes.point, nodes.density, nodes.width, paid, nodes.density * nodes.width * paid
    names = "point", "density", "width", "payoff", "product"
    return {name: column.tolist() for name, column in zip(names, columns, strict=True)}


def fixed_rule_value(rule: Rule, *spread: float) -> float:
    return sum(node_columns(rule, *spread)["product"])
