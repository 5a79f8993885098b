"""Native routes to the price of an option on one asset."""

import functools

import QuantLib as ql

from qlext._bridge.terms import OptionTerms
from qlext._engines.routes import Route, native_forward, native_option, native_payoff, tight_spread
from qlext._engines.single.european import European, EuropeanPricer
from qlext._engines.single.hedge import formula_hedge, hedge_option


def _size(pricer: EuropeanPricer, terms: OptionTerms, record: European) -> float:
    level = abs(native_forward(pricer.asset.process, terms.expiry)) + abs(terms.strike)
    return record.discount * (abs(record.parts.plain) * level + abs(record.parts.cash))


def analytic_route(pricer: EuropeanPricer, terms: OptionTerms, record: European) -> Route:
    def price() -> tuple[float, float]:
        engine = ql.AnalyticEuropeanEngine(pricer.asset.process, pricer.discounting.curve().handle)
        value = native_option(ql.VanillaOption, native_payoff(terms), terms.expiry, engine).NPV()
        return value, 1e-9 * _size(pricer, terms, record)

    point, doubt = record.smile.point, ""
    if pricer.section is not None:
        doubt = "it reads the process's surface, not the smile section"
    elif abs(point.slope * terms.strike) > 1e-10 or point.collapsed:
        doubt = "it ignores the smile's slope"
    elif record.parts.cash and record.std_dev == 0.0 and record.forward == terms.strike:
        doubt = "it pays half at the strike, where the payoff doesn't"
    return Route("analytic European", price, doubt)


def spread_route(
    pricer: EuropeanPricer, terms: OptionTerms, record: European, step: float | None, slope: str, doubt: str
) -> list[Route]:
    if terms.payoff not in ("cash", "asset") or record.std_dev == 0.0:
        return []
    smile = pricer.smile(record.expiry)
    deviation = record.std_dev * (1.0 if smile.normal else terms.strike + smile.shift)
    step = step or min(smile.default_step(terms.strike, record.smile.point.vol), 1e-3 * deviation)
    hedge, bend = functools.partial(hedge_option, pricer, terms), record.discount * abs(record.parts.cash) / deviation
    if pricer.section is not None and min(record.forward, terms.strike - step) <= 0.0:  # beyond the option engines
        hedge = functools.partial(formula_hedge, pricer, terms)
    price = functools.partial(tight_spread, hedge, float(step), slope, _size(pricer, terms, record), bend)
    return [Route("tight spread of vanillas", price, doubt)]
