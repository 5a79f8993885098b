"""Native copies of a trade and its legs, for QuantLib's own engines to price."""

import QuantLib as ql


def native_option(option_class: type, payoff: ql.Payoff, expiry: ql.Date, engine: ql.PricingEngine) -> ql.Option:
    option = option_class(payoff, ql.EuropeanExercise(expiry))
    option.setPricingEngine(engine)
    return option


def native_future(forward: float, std_dev: float, expiry: ql.Date) -> ql.BlackProcess:
    """A process that reaches ``expiry`` in one year, with no discounting."""
    start, day_counter = expiry - 365, ql.Actual365Fixed()
    curve = ql.YieldTermStructureHandle(ql.FlatForward(start, 0.0, day_counter))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(start, ql.NullCalendar(), std_dev, day_counter))
    return ql.BlackProcess(ql.QuoteHandle(ql.SimpleQuote(forward)), curve, vol)
