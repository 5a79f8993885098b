"""The native calls, bond and forward that hedge a digital on one asset."""

import math

import QuantLib as ql

from qlext._analysis.hedges.kit import Kit, Position, hedge, priced, starts_late, zero_coupon_bond
from qlext._bridge.native import live_quote
from qlext._bridge.observe import clock
from qlext._bridge.terms import OptionTerms, on_asset
from qlext._engines.single.european import EuropeanPricer
from qlext._market.dates import DAYS_PER_YEAR, date_of, today
from qlext.formulas._skew import SmileOption


def paying_later(curve: ql.YieldTermStructureHandle, expiry: int, payment: int) -> ql.YieldTermStructureHandle:
    """A curve whose discount factor for ``expiry`` is ``curve``'s for ``payment``, as the market moves."""
    if payment == expiry:
        return curve

    def rate() -> float:
        return -math.log(curve.discount(date_of(payment))) * DAYS_PER_YEAR / max(expiry - today(), 1)

    quote = live_quote(rate, curve, clock().quote)
    return ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), quote, ql.Actual365Fixed()))


def _kit(pricer: EuropeanPricer, terms: OptionTerms) -> Kit:
    asset, day, curve = pricer.asset, on_asset(terms).expiry, pricer.discounting.curve().handle
    payment = on_asset(terms).payment
    deferred = paying_later(curve, day, payment)
    handles = asset.quote.handle, asset.dividends.handle, asset.rates.handle

    def native(payoff: ql.Payoff, vol: ql.BlackVolTermStructureHandle) -> list[Position]:
        if (forward := asset.forward(day)) <= 0.0:
            raise ValueError(f"the forward is {forward:g}; QuantLib's option engines need a positive one to hedge")
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(terms.expiry))
        return priced(option, ql.AnalyticEuropeanEngine(ql.BlackScholesMertonProcess(*handles, vol), deferred))

    def native_call(strike: float, vol: ql.BlackVolTermStructureHandle) -> list[Position]:
        return native(ql.PlainVanillaPayoff(ql.Option.Call, strike), vol)

    def bond() -> list[Position]:
        if starts_late(curve):  # a bond would count as paid up to two days before the option expires
            return native(ql.CashOrNothingPayoff(ql.Option.Call, 0.0, 1.0), constant(0.0))
        return zero_coupon_bond(1.0, payment, curve)

    def constant(vol: float | ql.QuoteHandle) -> ql.BlackVolTermStructureHandle:
        return ql.BlackVolTermStructureHandle(ql.BlackConstantVol(0, ql.NullCalendar(), vol, ql.Actual365Fixed()))

    def black_vol(strike: float) -> float:
        """The Black vol that gives the section's price, since no native option engine takes a section."""
        smile, forward, years = pricer.smile(day), asset.forward(day), (day - today()) / DAYS_PER_YEAR
        if years <= 0.0:
            return 0.0
        std_dev = smile.vol(strike) * math.sqrt(smile.time)
        if smile.normal or smile.shift:
            side = 1 if strike > forward else -1
            price = float(SmileOption(side, strike, forward, std_dev, normal=smile.normal, shift=smile.shift).plain)
            guess = std_dev / forward if smile.normal else std_dev
            std_dev = price and ql.blackFormulaImpliedStdDev(side, strike, forward, price, 1.0, 0.0, guess, 1e-15, 200)
        return std_dev / math.sqrt(years)

    def call(strike: float) -> list[Position] | None:
        smile = pricer.smile(day)
        if strike <= 0.0 and (smile.normal or strike + smile.shift > 0.0):
            raise ValueError(
                f"the hedge needs a call at strike {strike:g}; QuantLib's option engines need a positive one"
            )
        if strike <= max(0.0, -smile.shift):
            return None
        if pricer.section is None:
            return native_call(strike, asset.surface.handle)
        return native_call(
            strike, constant(live_quote(lambda: black_vol(strike), asset.process, pricer.section, clock().quote))
        )

    # The asset itself, delivered at expiry, is a call struck at 0.
    return Kit(bond, lambda: native_call(0.0, constant(0.0)), call)


def hedge_option(pricer: EuropeanPricer, terms: OptionTerms, step: float, side: str) -> list[Position]:
    return hedge(_kit(pricer, terms), on_asset(terms).parts, step, side)
