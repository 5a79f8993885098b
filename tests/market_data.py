"""Loads third-party market quotes from beside the checkout. They are not part of the project."""

import numpy as np
import pytest
import QuantLib as ql
from support import DAYS, ROOT, move_to, read_csv

FOLDER = ROOT.parent / "shared" / "market"
needs_market = pytest.mark.skipif(not FOLDER.is_dir(), reason=f"the market quotes are not in {FOLDER}")
date = ql.DateParser.parseISO


def _zero_curve(rows):
    return ql.YieldTermStructureHandle(
        ql.ZeroCurve([date(r["date"]) for r in rows], [r["zero_rate"] for r in rows], DAYS)
    )


def dax(level=1.0, spot=None, interpolation="bilinear"):
    """The process, with its spot and strikes times ``level``, and the expiries."""
    (quoted,), rows = read_csv(FOLDER / "dax_2002-07-05_spot.csv"), read_csv(FOLDER / "dax_2002-07-05_vols.csv")
    today = date(quoted["date"])
    move_to(today)
    expiries, strikes = sorted({r["expiry"] for r in rows}), sorted({r["strike"] for r in rows})
    vols = {(r["strike"], r["expiry"]): r["black_vol"] for r in rows}
    matrix = ql.Matrix([[vols[k, e] for e in expiries] for k in strikes])
    dates = [date(e) for e in expiries]
    surface = ql.BlackVarianceSurface(today, ql.TARGET(), dates, [level * k for k in strikes], matrix, DAYS)
    surface.setInterpolation(interpolation)
    curve = _zero_curve(read_csv(FOLDER / "dax_2002-07-05_zero.csv"))
    quote = ql.QuoteHandle(spot or ql.SimpleQuote(level * quoted["spot"]))
    return ql.BlackScholesProcess(quote, curve, ql.BlackVolTermStructureHandle(surface)), dates


def oil(commodity, month):
    """The process for one month's future, and that option's expiry."""
    today = ql.Date(10, 2, 2025)
    move_to(today)
    rows = [r for r in read_csv(FOLDER / "oil_2025-02-10_vols_strike_derived.csv") if r["commodity"] == commodity]
    expiries = sorted({r["option_expiry"] for r in rows})
    smiles = [[r for r in rows if r["option_expiry"] == e] for e in expiries]
    strikes = np.linspace(45.0, 105.0, 61)
    vols = np.array([np.interp(strikes, [r["strike"] for r in s], [r["black_vol"] for r in s]) for s in smiles])
    surface = ql.BlackVarianceSurface(
        today, ql.NullCalendar(), [date(e) for e in expiries], strikes.tolist(), ql.Matrix(vols.T.tolist()), DAYS
    )
    future = ql.QuoteHandle(ql.SimpleQuote(smiles[month][0]["future"]))
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.04, DAYS))
    return ql.BlackProcess(future, curve, ql.BlackVolTermStructureHandle(surface)), date(expiries[month])


def _strip(name, column, index, discount, **options):
    rows = read_csv(FOLDER / name)
    tenors, strikes = list(dict.fromkeys(r["tenor"] for r in rows)), sorted({r["strike"] for r in rows})
    vols = {(r["tenor"], r["strike"]): r[column] for r in rows}
    matrix = ql.Matrix([[vols[t, k] for k in strikes] for t in tenors])
    terms = ql.CapFloorTermVolSurface(
        0, ql.TARGET(), ql.Following, [ql.Period(t) for t in tenors], strikes, matrix, DAYS
    )
    stripper = ql.OptionletStripper1(terms, index, discount=discount, **options)
    return index, discount, ql.OptionletVolatilityStructureHandle(ql.StrippedOptionletAdapter(stripper))


def eur_normal():
    move_to(ql.Date(30, 4, 2015))
    rows = read_csv(FOLDER / "eur_2015-04-30_zero.csv")
    discount = _zero_curve([r for r in rows if r["curve"] == "discount"])
    index = ql.Euribor6M(_zero_curve([r for r in rows if r["curve"] != "discount"]))
    return _strip("eur_2015-04-30_cap_normal.csv", "normal_vol", index, discount, type=ql.Normal)


def eur_lognormal(shift=0.0):
    move_to(ql.Date(28, 10, 2013))
    curve = ql.YieldTermStructureHandle(ql.FlatForward(0, ql.TARGET(), 0.04, DAYS))
    return _strip("eur_undated_cap_lognormal.csv", "black_vol", ql.Euribor6M(curve), curve, displacement=shift)


def sofr():
    move_to(ql.Date(19, 3, 2024))
    rows = read_csv(FOLDER / "sofr_2024-03-19_discount_derived.csv")
    curve = ql.YieldTermStructureHandle(
        ql.DiscountCurve([date(r["date"]) for r in rows], [r["discount"] for r in rows], DAYS)
    )
    if tuple(map(int, ql.__version__.split(".")[:2])) < (1, 44):  # 1.36 can't, and 1.40 gives vols above 100%
        pytest.skip(f"QuantLib {ql.__version__} can't be relied on to strip overnight caps")
    options = {"type": ql.Normal, "optionletFrequency": ql.Period("3M")}
    return _strip("sofr_2024-03-19_cap_normal.csv", "normal_vol", ql.Sofr(curve), curve, **options)
