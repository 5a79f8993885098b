"""What the engines on one asset share: a forward, a discount factor and the smile at the strike."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext._bridge.terms import OptionTerms, Parts, on_asset, payoff_details
from qlext._engines.one_date import OneDatePricer
from qlext._engines.pricer import Record, StackReader
from qlext._errors import PricingError
from qlext._market.asset import Asset, Process
from qlext._market.columns import At
from qlext._market.dates import DAYS_PER_YEAR, date_of
from qlext._market.sections import section_kind, section_smile
from qlext._market.smile import NO_SMILE, Smile, SmilePoint
from qlext._market.sources import CurveLike, Discounting, VolStructure
from qlext._market.view import Market
from qlext.formulas._arrays import Numbers
from qlext.formulas._skew import SmileOption


class SmileReading(NamedTuple):
    point: SmilePoint
    time: Numbers
    root_time: Numbers  # 0 where the option needs no vol
    shift: Numbers


class EuropeanRisk(NamedTuple):
    growth: Numbers  # forward over spot
    rate_time: Numbers
    dividend_time: Numbers
    discount_time: Numbers
    payment_delay: Numbers  # from the expiry, on the vol's clock
    vol_per_strike: Numbers
    slope_per_strike: Numbers


@dataclass(slots=True)
class European(Record):
    parts: Parts
    strike: Numbers
    weight: Numbers  # of the leg, in the contract's own strike
    expiry: Numbers
    forward: Numbers
    discount: Numbers
    std_dev: Numbers
    smile: SmileReading
    normal: bool
    setting: Any  # the engine's rule or policy
    risk: EuropeanRisk | None

    def option(self) -> SmileOption:
        parts, smile = self.parts, self.smile
        market = np.asarray(self.forward), self.std_dev, smile.point.slope * smile.root_time
        clip = self.setting == "clip"
        return SmileOption(parts.side, parts.trigger, *market, normal=self.normal, shift=smile.shift, clip=clip)

    def value(self) -> Numbers:
        """The closed form, whose derivatives `greeks` gives."""
        return self.discount * self.option().value(self.parts.plain, self.parts.cash)

    def greeks(self) -> dict[str, Numbers]:
        assert self.risk is not None
        parts, risk, forward, discount = self.parts, self.risk, self.forward, self.discount
        point, time, root_time = self.smile.point, self.smile.time, self.smile.root_time
        option = self.option()
        value = discount * float(option.value(parts.plain, parts.cash))
        per_forward, per_forward2, per_std_dev, per_slope, per_strike = (
            discount * float(derivative) for derivative in option.sensitivities(parts.plain, parts.cash)
        )
        vega, skew, per_log_forward = per_std_dev * root_time, per_slope * root_time, per_forward * forward
        # As in ql.AnalyticEuropeanEngine, zero rates and vols to the expiry stay as they are while time passes.
        theta = 0.0
        if time > 0.0:
            discount_rate = -math.log(discount) / (time + risk.payment_delay)
            drift = math.log(risk.growth) / time
            vol_decay = 0.5 * (vega * point.vol + skew * point.slope) / time
            theta = discount_rate * value - drift * per_log_forward - vol_decay
        per_strike += vega * risk.vol_per_strike + skew * risk.slope_per_strike
        greeks = {
            "NPV": value,
            "delta": per_forward * risk.growth,
            "deltaForward": per_forward,
            "gamma": per_forward2 * risk.growth * risk.growth,
            "vega": vega,
            "skewSensitivity": skew,
            "theta": theta,
            "thetaPerDay": theta / DAYS_PER_YEAR,
            "rho": per_log_forward * risk.rate_time - value * risk.discount_time,
            "dividendRho": -per_log_forward * risk.dividend_time,
            "strikeSensitivity": per_strike / self.weight + discount * parts.cash_per_strike * float(option.digital),
            "itmCashProbability": float(option.digital),
        }
        if value or not per_forward:
            greeks["elasticity"] = per_log_forward / value if value else 0.0
        return {name: float(greek) for name, greek in greeks.items()}

    def details(self) -> dict[str, Any]:
        market = {"forward": self.forward, "discount": self.discount, "time": self.smile.time}
        return {**market, "volatility": self.smile.point.vol, "std_dev": self.std_dev}


class _Strike(NamedTuple):
    pricer: "EuropeanPricer"
    strike: float

    @property
    def key(self) -> Hashable:
        return self

    def read(self, day: int) -> SmileReading:
        smile = self.pricer.smile(day)
        point = self.pricer.point(smile, self.strike)
        return SmileReading(point, smile.time, 0.0 if point is NO_SMILE else math.sqrt(smile.time), smile.shift)


class EuropeanTrade(NamedTuple):
    parts: Parts
    strike: Numbers
    weight: Numbers  # of the leg, in the contract's own strike
    expiry: Numbers
    asset: At
    payment: At
    smile: At


@dataclass(frozen=True)
class EuropeanReader(StackReader[EuropeanTrade]):
    record_type: type[European]
    setting: object  # the engine's rule or policy
    is_normal: bool
    surface: VolStructure | None  # that a vol shock may be keyed by; None under a smile section

    def read(self, trades: EuropeanTrade, market: Market, risk: bool = False) -> European:
        forward, smile = trades.asset.read(market.forward), trades.smile.read(_Strike.read)
        if self.surface is None and not self.is_normal and np.any((forward + smile.shift <= 0.0) & (smile.time > 0.0)):
            raise PricingError(
                f"the forward is {np.min(forward):g}; it must be above "
                f"{-np.min(smile.shift):g}, minus the smile's shift"
            )
        handle = None if self.surface is None else self.surface.handle
        return self.record_type(
            parts=trades.parts,
            strike=trades.strike,
            weight=trades.weight,
            expiry=trades.expiry,
            forward=forward,
            discount=trades.payment.read(market.discount),
            std_dev=market.std_dev(smile.point.vol, smile.root_time, handle, trades.expiry, self.is_normal),
            smile=smile,
            normal=self.is_normal,
            setting=self.setting,
            risk=None,
        )


class EuropeanPricer(OneDatePricer[EuropeanTrade, European]):
    record_type: type[European]
    setting: object

    def __init__(self, process: Process, discount_curve: CurveLike | None, section: ql.SmileSection | None) -> None:
        self.is_normal, shift = (False, 0.0) if section is None else section_kind(section)
        self.asset, self.section = Asset("process", process, signed=self.is_normal or shift > 0.0), section
        self.assets = (self.asset,)
        self.discounting = Discounting(discount_curve, self.asset.rates)

    def smile(self, day: int) -> Smile:
        surface = self.asset.surface
        if self.section is None:
            return Smile(surface.by_strike(day), surface.time(day))
        return section_smile("smile", self.section, day)

    @abstractmethod
    def point(self, smile: Smile, strike: float) -> SmilePoint:
        """The vol at the strike, and the slope that the price uses."""

    @abstractmethod
    def along_smile(self, smile: Smile, point: SmilePoint, strike: float) -> tuple[float, float]:
        """The derivatives in the strike of the vol and of the slope that the price uses."""

    def shockable(self) -> Sequence[tuple[str, object]]:
        return [*self.asset.shockable(), ("rate", self.discounting.curve().handle)]

    def trade(self, terms: OptionTerms) -> EuropeanTrade:
        contract = on_asset(terms)
        return EuropeanTrade(
            parts=contract.parts,
            strike=contract.strike,
            weight=contract.weights[0],
            expiry=contract.expiry,
            asset=At(self.asset, contract.expiry),
            payment=At(self.discounting, contract.payment),
            smile=At(_Strike(self, contract.strike), contract.expiry),
        )

    def reader(self) -> EuropeanReader:
        surface = self.asset.surface if self.section is None else None
        return EuropeanReader(self.record_type, self.setting, self.is_normal, surface)

    def read(self, trades: EuropeanTrade, market: Market, risk: bool = False) -> European:
        record = self.reader().read(trades, market)
        if risk:
            record.risk = self._read_risk(trades, record.smile.point)
        return record

    def _payment_delay(self, expiry: int, payment: int) -> float:
        if self.section is not None or payment == expiry:
            return (payment - expiry) / DAYS_PER_YEAR
        return self.asset.surface.handle.dayCounter().yearFraction(date_of(expiry), date_of(payment))

    def _read_risk(self, trade: EuropeanTrade, point: SmilePoint) -> EuropeanRisk:
        rates, dividends, day = self.asset.rates, self.asset.dividends, trade.expiry
        vol_per_strike, slope_per_strike = (
            (0.0, 0.0) if point is NO_SMILE else self.along_smile(self.smile(day), point, trade.strike)
        )
        return EuropeanRisk(
            growth=dividends.discount(day) / rates.discount(day),
            rate_time=rates.time(day),
            dividend_time=dividends.time(day),
            discount_time=self.discounting.curve().time(trade.payment.day),
            payment_delay=self._payment_delay(day, trade.payment.day),
            vol_per_strike=vol_per_strike,
            slope_per_strike=slope_per_strike,
        )

    def details(self, terms: OptionTerms, record: European) -> dict[str, Any]:
        return {**payoff_details(terms), **record.details()}
