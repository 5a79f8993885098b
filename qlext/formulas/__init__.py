"""The pricing methods on plain numbers and arrays. Nothing here uses QuantLib."""

from qlext.formulas._expected_payoff import expected_payoff
from qlext.formulas._skew import skew_digital
from qlext.formulas._spread import (
    bjerksund_stensland,
    bjerksund_stensland_greeks,
    digital_spread,
    digital_spread_greeks,
    spread,
    spread_greeks,
)
from qlext.formulas._spread_greeks import SpreadGreeks

__all__ = [
    "SpreadGreeks",
    "bjerksund_stensland",
    "bjerksund_stensland_greeks",
    "digital_spread",
    "digital_spread_greeks",
    "expected_payoff",
    "skew_digital",
    "spread",
    "spread_greeks",
]
