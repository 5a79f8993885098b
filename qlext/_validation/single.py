"""Native routes to the price of an option on one asset."""

import functools

import QuantLib as ql

from qlext._analysis.hedges.options import formula_hedge, hedge_option
from qlext._bridge.terms import OptionTerms, on_asset
from qlext._engines.single.european import European, EuropeanPricer
from qlext._market.dates import date_of
from qlext._validation.routes import Route, native_forward, native_option, native_payoff, tight_spread


def _size(pricer: EuropeanPricer, terms: OptionTerms, record: European) -> float:
    level = abs(native_forward(pricer.asset.process, terms.expiry)) + abs(record.strike)
    return record.discount * (abs(record.parts.plain) * level + abs(record.parts.cash))


def analytic_route(pricer: EuropeanPricer, terms: OptionTerms, record: European) -> Route:
    def price() -> tuple[float, float]:
        curve, payment = pricer.discounting.curve().handle, date_of(on_asset(terms).payment)
        engine, (side, _, plain, cash, _) = ql.AnalyticEuropeanEngine(pricer.asset.process, curve), record.parts
        payoffs = [(1.0, native_payoff(terms))]
        if record.weight != 1.0 or record.strike < 0.0:
            strike = max(record.strike, 0.0)  # a lognormal price is above both, and QuantLib takes only this one
            payoffs = [
                (plain, ql.PlainVanillaPayoff(int(side), strike)),
                (cash + plain * side * (strike - record.strike), ql.CashOrNothingPayoff(int(side), strike, 1.0)),
            ]
        value = sum(
            size * native_option(ql.VanillaOption, payoff, terms.expiry, engine).NPV() for size, payoff in payoffs
        )
        value *= curve.discount(payment) / curve.discount(terms.expiry)
        return value, 1e-9 * _size(pricer, terms, record)

    point, doubt = record.smile.point, ""
    if pricer.section is not None:
        doubt = "it reads the process's surface, not the smile section"
    elif abs(point.slope * record.strike) > 1e-10 or point.collapsed:
        doubt = "it ignores the smile's slope"
    elif record.parts.cash and record.std_dev == 0.0 and record.forward == record.strike:
        doubt = "it pays half at the strike, where the payoff doesn't"
    return Route("analytic European", price, doubt)


def spread_route(
    pricer: EuropeanPricer, terms: OptionTerms, record: European, step: float | None, slope: str, doubt: str
) -> list[Route]:
    if terms.payoff not in ("cash", "asset") or record.std_dev == 0.0:
        return []
    smile = pricer.smile(record.expiry)
    deviation = record.std_dev * (1.0 if smile.normal else record.strike + smile.shift)
    step = step or min(smile.default_step(record.strike, record.smile.point.vol), 1e-3 * deviation)
    hedge, bend = functools.partial(hedge_option, pricer, terms), record.discount * abs(record.parts.cash) / deviation
    if pricer.section is not None and min(record.forward, record.strike - step) <= 0.0:  # beyond the option engines
        hedge = functools.partial(formula_hedge, pricer, terms)
    price = functools.partial(tight_spread, hedge, float(step), slope, _size(pricer, terms, record), bend)
    return [Route("tight spread of vanillas", price, doubt)]
