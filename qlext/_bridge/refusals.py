"""Refuses the terms that an engine's class doesn't price."""

from qlext._bridge.engine import PricingEngine, delegate_of
from qlext._bridge.terms import PAYOFF_NAMES, OptionTerms
from qlext._errors import RefusedError


def check_payoff(engine: PricingEngine, terms: OptionTerms) -> None:
    if terms.payoff not in engine.payoffs:
        known = " or ".join(PAYOFF_NAMES.get(payoff, payoff) for payoff in engine.payoffs)
        raise RefusedError(
            f"the payoff is {PAYOFF_NAMES[terms.payoff]}; for {type(engine).__name__} it must be {known}"
        )


def _check_weights(engine: PricingEngine, terms: OptionTerms) -> None:
    name, weights = type(engine).__name__, terms.weights
    if len(weights) > engine.max_assets:
        count = "three or more" if engine.max_assets == 2 else len(weights)
        raise RefusedError(
            f"the payoff is a basket of {count} assets; for {name} it must have at most {engine.max_assets}, its "
            "max_assets. QuadratureBasketEngine takes more"
        )
    if engine.max_assets > 2:
        return
    if not min(weights) < 0.0 < max(weights):
        raise RefusedError(
            f"the payoff is an average basket with weights {weights}; for {name} it must have one positive and one "
            "negative weight. QuadratureBasketEngine takes any"
        )
    if not engine.weighted:
        raise RefusedError(
            f"the spread's weights are {weights}; for {name} they must be (1, -1), unless the class "
            "sets weighted = True and reads terms.weights"
        )


def check_terms(engine: PricingEngine, terms: OptionTerms, *, any_weights: bool = False) -> None:
    check_payoff(engine, terms)
    if not any_weights and terms.weights != (1.0, -1.0):
        _check_weights(engine, terms)
    delegate_of(engine).check(engine, terms)
