"""Native routes to the price of an option on one asset, or of a digital cap."""

import functools
from typing import Any

import numpy as np
import QuantLib as ql

from qlext._bridge.terms import OptionTerms
from qlext._engines.digital_cap import DigitalCapFloorEngine
from qlext._engines.european import EuropeanEngine, SkewDigitalEngine
from qlext._engines.replicate import hedge
from qlext._instruments.digital_cap_floor import CapTerms
from qlext._validation.native import forward, native_payoff, priced
from qlext._validation.report import Route

_CLIPPED = "the price was clipped, and a spread isn't"


def _spread_value(engine: Any, terms: Any, step: float, slope: str, size: float, bend: float) -> tuple[float, float]:
    """A spread of native options with the engine's own stencil, and how far its width may take it from the limit.

    ``size`` is the discounted amount at stake, and ``bend`` that amount over the underlying's deviation.
    """
    for side in (slope, "backward", "forward"):  # one-sided where the strikes end, as the engine is
        try:
            value, narrower = (hedge(engine, terms, width, side).NPV() for width in (step, 0.5 * step))
        except RuntimeError as error:
            failure = str(error)
            continue
        return value, 1e-7 * size + 4.0 * abs(value - narrower) + (0.05 if side == "central" else 0.5) * step * bend
    raise RuntimeError(failure)


def option_routes(engine: EuropeanEngine, terms: OptionTerms) -> list[Route]:
    asset, reading = engine._asset, engine._read(terms)
    smile, point = reading.smile, reading.point
    _, _, plain, cash, _ = terms._parts
    size = reading.discount * (abs(plain) * (forward(asset, terms.expiry) + abs(terms.strike)) + abs(cash))

    def analytic() -> tuple[float, float]:
        handles = (source.handle for source in (asset.quote, asset.dividends, asset.rates, asset.surface))
        native = ql.AnalyticEuropeanEngine(ql.BlackScholesMertonProcess(*handles), engine._discounting.curve().handle)
        return priced(ql.VanillaOption, native_payoff(terms), terms, native).NPV(), 1e-9 * size

    doubt = ""
    if engine._section is not None:
        doubt = "it reads the process's surface, not the smile section"
    elif abs(point.slope * terms.strike) > 1e-10 or point.collapsed:
        doubt = "it ignores the smile's slope"
    elif cash and reading.std_dev == 0.0 and reading.forward == terms.strike:
        doubt = "it pays half at the strike, where the payoff doesn't"
    routes = [Route("analytic European", analytic, doubt)]
    if terms.payoff not in ("cash", "asset") or reading.std_dev == 0.0:
        return routes

    deviation = reading.std_dev * (1.0 if smile.normal else terms.strike + smile.shift)
    step, slope = min(smile.default_step(terms.strike, point.vol), 1e-3 * deviation), "central"
    if isinstance(engine, SkewDigitalEngine):
        step, slope = engine._slope.step or step, engine._slope.slope
        doubt = _CLIPPED if engine._clip and engine._option(terms, reading).is_arbitrage else ""
    else:
        skewed = engine._along_smile(reading, terms.strike)[0] != 0.0
        doubt = "it includes the smile's slope, which this engine leaves out" if skewed else ""
    price = functools.partial(_spread_value, engine, terms, step, slope, size, reading.discount * abs(cash) / deviation)
    return [*routes, Route("tight spread of vanillas", price, doubt)]


def cap_routes(engine: DigitalCapFloorEngine, terms: CapTerms) -> list[Route]:
    caplets, forwards, annuity, option = engine._price(terms)
    normal, shift = engine._vols.kind()
    gearing = np.array([abs(coupon.gearing) for coupon in caplets.coupons])
    deviation = gearing * caplets.vol * caplets.root_time * (1.0 if normal else caplets.strike + shift)
    live, cash = deviation > 0.0, abs(terms.payoff._parts.cash)
    step = engine._slope.step or min(1e-6, 1e-3 * deviation[live].min(initial=1.0))
    size = float(abs(annuity) @ (cash + abs(caplets.plain) * (abs(forwards) + abs(caplets.strike))))
    bend = cash * (abs(annuity[live]) / deviation[live]).sum()
    price = functools.partial(_spread_value, engine, terms, step, engine._slope.slope, size, bend)
    clipped = engine._policy == "clip" and option.is_arbitrage.any()
    return [Route("tight spread of caps", price, _CLIPPED if clipped else "")]
