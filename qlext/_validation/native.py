"""Native copies of a trade and its market. They are read from QuantLib directly, not through the engines' caches."""

from typing import Any

import QuantLib as ql

from qlext._bridge.terms import OptionTerms
from qlext._validation.report import MissingRouteError


def engine_class(name: str) -> Any:
    if not hasattr(ql, name):
        raise MissingRouteError(f"ql.{name}")
    return getattr(ql, name)


def native_payoff(terms: OptionTerms) -> Any:
    kinds = {
        "plain": ql.PlainVanillaPayoff,
        "cash": ql.CashOrNothingPayoff,
        "asset": ql.AssetOrNothingPayoff,
        "gap": ql.GapPayoff,
    }
    extra = [amount for amount in (terms.cash, terms.second_strike) if amount is not None]
    return kinds[terms.payoff](terms.option_type, terms.strike, *extra)


def priced(option_class: Any, payoff: Any, terms: OptionTerms, engine: Any) -> Any:
    option = option_class(payoff, ql.EuropeanExercise(terms.expiry))
    option.setPricingEngine(engine)
    return option


def forward(asset: Any, expiry: Any) -> float:
    return asset.quote.handle.value() * asset.dividends.handle.discount(expiry) / asset.rates.handle.discount(expiry)
