"""The published spread quadrature: condition on the first leg, and integrate with a fixed rule.

Given the normal z that drives S1, S2 is lognormal, with forward F2 exp(rho s2 z - (rho s2)^2 / 2) and deviation
s2 sqrt(1 - rho^2). The option is then Black's on S2, and its price is that value summed over the nodes in S1.

Source: M.A. van den Berg, "Digital Spread Options", a wiki article, whose worked value is 0.3588.
"""

import numpy as np

from qlext.formulas._kernels import entries
from qlext.formulas._rules import Midpoint, Rule, nodes_of
from qlext.formulas._skew import SmileOption

_MAX_SCORE = 38.0  # the normal density is below 1e-313 beyond this, and the conditional forward might overflow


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
        score = nodes.score.clip(-_MAX_SCORE, _MAX_SCORE)
        conditional_forward = f2 * np.exp(rho * s2 * (score - 0.5 * rho * s2))
        conditional_dev = s2 * np.sqrt((1.0 - rho) * (1.0 + rho))
        # Given S1, a call on the spread is a put on S2 struck at S1 - K. Where that strike isn't positive
        # the published logarithm is undefined, and the put is simply never exercised.
        conditional_option = SmileOption(-side, nodes.point - strike, conditional_forward, conditional_dev)
        payoff = conditional_option.value(plain, cash)
        product = nodes.density * nodes.width * payoff
    return {
        "point": nodes.point.tolist(),
        "density": nodes.density.tolist(),
        "width": nodes.width.tolist(),
        "payoff": payoff.tolist(),
        "product": product.tolist(),
    }


def fixed_rule_value(rule: Rule, *spread: float) -> float:
    return sum(node_columns(rule, *spread)["product"])
