"""Break one of an engine's readings of the market, and `cross_validate` fails: no route shares that reading."""

import dataclasses
import functools
import sys

import pytest
import QuantLib as ql
from support import CALL, DAYS, PUT, TODAY, Stock, flat_curve, payoff, smooth_surface, spread, vanilla

import qlext
from qlext import CashSettledOption, PriceLeg, models
from qlext._bridge import payoff as payoff_reader
from qlext._engines.basket import contracts
from qlext._market import fixings, sections, sources
from qlext._market.correlation import Correlation

EXPIRY = TODAY + 365
JUMPS = models.JumpDiffusion(vol1=0.25, vol2=0.2, correlation=0.6, common_rate=0.3, common_mean1=-0.1)


def replace_everywhere(monkeypatch, original, broken):
    """In every module that has imported it, so that a check that used it would be broken too."""
    for name, module in list(sys.modules.items()):
        for attribute, value in list(vars(module).items()) if name.startswith("qlext.") else ():
            if value is original:
                monkeypatch.setattr(module, attribute, broken)


def scaled(function, factor):
    return lambda *arguments: factor * function(*arguments)


def break_forward(monkeypatch):
    replace_everywhere(monkeypatch, sources.quote_value, scaled(sources.quote_value, 1.04))


def break_variance_time(monkeypatch):
    replace_everywhere(monkeypatch, sources.surface_time, scaled(sources.surface_time, 1.3))
    for name in ("time", "times"):
        monkeypatch.setattr(sources.TermStructure, name, scaled(getattr(sources.TermStructure, name), 1.3))


def break_discounting(monkeypatch):
    monkeypatch.setattr(sources.Discounting, "curve", lambda self: sources.Curve(flat_curve(0.08)))


def break_correlation(monkeypatch):
    """A dated correlation is read for today, and a model's is halved."""
    value, exponent = Correlation.value, models.JumpDiffusion._exponent
    monkeypatch.setattr(Correlation, "value", lambda self, day: value(self, TODAY.serialNumber()))
    monkeypatch.setattr(
        models.JumpDiffusion,
        "_exponent",
        lambda self, *arguments: exponent(dataclasses.replace(self, correlation=0.5 * self.correlation), *arguments),
    )


def two_legs(surface1=None, surface2=None):
    return Stock(100.0, 0.25, surface=surface1).process, Stock(96.0, 0.2, surface=surface2).process


def dated():
    return {TODAY + 100: 0.2, TODAY + 500: ql.SimpleQuote(0.8)}


def discounted(kind, *arguments, **options):
    return kind(*arguments, discount_curve=flat_curve(0.02), **options)


def average_spread(kind, processes):
    dates = [TODAY - 30, TODAY + 300, TODAY + 330, EXPIRY]
    legs = [PriceLeg(dates, fixings={TODAY - 30: 104.0}), PriceLeg(dates[1:], weight=-1.0)]
    option = CashSettledOption(payoff("plain", CALL, 4.0), legs, payment_date=EXPIRY + 60)
    return qlext.attach(option, discounted(kind, processes, dated()))


def skewed_legs():
    return two_legs(smooth_surface(), smooth_surface(0.03, 0.3))


def on_curves(kind, processes):
    first, second = processes
    curves = [{TODAY + 310: second, EXPIRY + 30: first}, second]
    return average_spread(functools.partial(kind, contract_decay=1.0), curves)


def three_legs(kind=qlext.QuadratureBasketEngine, processes=two_legs):
    matrix = [[1.0, dated(), 0.4], [dated(), 1.0, 0.4], [0.4, 0.4, 1.0]]
    engine = discounted(kind, [*processes(), Stock(20.0).process], matrix)
    return spread(engine, strike=25.0, weights=(1.0, -1.0, 1.0))


ONE_ASSET = {
    "european": lambda: vanilla(discounted(qlext.QuadratureEuropeanEngine, Stock().process)),
    "skew digital": lambda: vanilla(
        discounted(qlext.SkewDigitalEngine, Stock(surface=smooth_surface()).process), "cash", PUT
    ),
}
SEVERAL_ASSETS = {
    "lognormal spread": lambda: spread(discounted(qlext.QuadratureSpreadEngine, *two_legs(), dated())),
    "closed-form bound": lambda: spread(discounted(qlext.BjerksundStenslandSpreadEngine, *two_legs(), dated())),
    "best bound": lambda: spread(discounted(qlext.CaldanaFusaiSpreadEngine, *two_legs(), dated(), optimize=True)),
    "Fourier bound": lambda: spread(discounted(qlext.CaldanaFusaiSpreadEngine, *two_legs(), model=JUMPS)),
    "Fourier": lambda: spread(discounted(qlext.FourierSpreadEngine, *two_legs(), model=JUMPS)),
    "smile spread": lambda: spread(
        discounted(qlext.SmileSpreadEngine, *two_legs(smooth_surface(), smooth_surface(0.03, 0.3)), dated())
    ),
    "basket": three_legs,
    "average": lambda: average_spread(qlext.QuadratureBasketEngine, two_legs()),
    "smile basket": lambda: three_legs(qlext.SmileBasketEngine, skewed_legs),
    "smile average": lambda: on_curves(qlext.SmileBasketEngine, skewed_legs()),
    "normal average": lambda: average_spread(
        qlext.BachelierBasketEngine, [Stock(100.0, 25.0).process, Stock(90.0, 20.0).process]
    ),
}
TRADES = ONE_ASSET | SEVERAL_ASSETS
CAUSES = [
    *((name, cause) for name in TRADES for cause in (break_forward, break_variance_time, break_discounting)),
    *((name, break_correlation) for name in SEVERAL_ASSETS),
]


def assert_caught(make, cause, monkeypatch):
    right = make().NPV()
    cause(monkeypatch)
    report = qlext.cross_validate(make())
    assert report.value != pytest.approx(right, rel=5e-3), "the mutation missed the engine"
    assert report.verdict == "fail", report


@pytest.mark.parametrize("name", TRADES)
def test_the_unbroken_trade_passes(name):
    report = qlext.cross_validate(TRADES[name]())
    assert report.ok, report


@pytest.mark.parametrize(("name", "cause"), CAUSES)
def test_a_broken_reading_fails(name, cause, monkeypatch):
    assert_caught(TRADES[name], cause, monkeypatch)


def test_a_misread_fixing_fails(monkeypatch):
    def break_fixings(monkeypatch):
        replace_everywhere(monkeypatch, fixings.known_fixing, scaled(fixings.known_fixing, 1.04))

    assert_caught(TRADES["average"], break_fixings, monkeypatch)


@pytest.mark.parametrize("fault", ["decay", "roll"])
def test_a_misread_futures_curve_fails(fault, monkeypatch):
    observed = contracts.observed

    def misread(keys, unfixed, contract_decay):
        if fault == "decay":
            return observed(keys, unfixed, 0.0)
        return observed(((TODAY.serialNumber(), keys[0][1]), *keys[1:]), unfixed, contract_decay)

    assert_caught(TRADES["smile average"], lambda patch: replace_everywhere(patch, observed, misread), monkeypatch)


def test_a_misread_smile_section_fails(monkeypatch):
    def make():
        section = ql.SabrSmileSection(EXPIRY, 105.0, [0.2, 1.0, 0.5, -0.4], TODAY, DAYS)
        return vanilla(qlext.SkewDigitalEngine(Stock().process, smile=section), "cash")

    def break_section(monkeypatch):
        read = sections.section_smile
        replace_everywhere(monkeypatch, read, lambda *arguments: read(*arguments)._replace(time=1.3))

    assert qlext.cross_validate(make()).ok
    assert_caught(make, break_section, monkeypatch)


def test_a_misread_strike_is_an_error(monkeypatch):
    read = payoff_reader.read_payoff
    replace_everywhere(monkeypatch, read, lambda native: dataclasses.replace(read(native), strike=100.001))
    with pytest.raises(qlext.PricingError, match="qlext read it as"):
        qlext.cross_validate(TRADES["european"]())


@pytest.mark.parametrize(("name", "shared"), [("basket", "weights"), ("best bound", "exercise rule")])
def test_the_report_names_what_is_shared(name, shared):
    notes = [row.note.partition("shares ")[2] for row in qlext.cross_validate(TRADES[name]()).rows if row.decides]
    assert any(shared in note for note in notes)
