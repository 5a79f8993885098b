"""The one table of Greeks. Instruments' methods, a book's columns and frozen results all come from it."""

from typing import Literal, NamedTuple


class Greek(NamedTuple):
    meaning: str
    shape: Literal["number", "vector", "matrix"] = "number"  # an array has a row for each process
    is_in_books: bool = True  # a book leaves out those that aren't amounts, or that restate another


GREEKS = {
    "delta": Greek("Change in value per unit of spot. On several assets all move together; on rates, the forwards."),
    "gamma": Greek("Change in ``delta()`` per unit of the same move."),
    "vega": Greek("Change in value per unit (not per 1%) of a parallel shift in every vol."),
    "theta": Greek("Change in value per year of time passing."),
    "rho": Greek("Change in value per unit of a parallel shift in risk-free and discount zero rates."),
    "dividendRho": Greek("Change in value per unit of a parallel shift in dividend yields."),
    "strikeSensitivity": Greek("Change in value per unit of strike."),
    "skewSensitivity": Greek("Change in value per unit of each smile's slope, d vol / d strike."),
    "delta1": Greek("Change in value per unit of the first process's spot, or of the first swap rate's forwards."),
    "delta2": Greek("Change in value per unit of the second process's spot, or of the second swap rate's forwards."),
    "gamma1": Greek("Change in ``delta1()`` per unit of the first spot."),
    "gamma2": Greek("Change in ``delta2()`` per unit of the second spot."),
    "crossGamma": Greek("Change in ``delta1()`` per unit of the second spot."),
    "vega1": Greek("Change in value per unit of a parallel shift in the first process's or swap rate's vols."),
    "vega2": Greek("Change in value per unit of a parallel shift in the second process's or swap rate's vols."),
    "correlationSensitivity": Greek("Change in value per unit of correlation."),
    "deltaForward": Greek("Change in value per unit of the forward.", is_in_books=False),
    "elasticity": Greek("``delta()`` times spot over value.", is_in_books=False),
    "thetaPerDay": Greek("``theta()`` over 365.", is_in_books=False),
    "itmCashProbability": Greek("The probability of exercise.", is_in_books=False),
    "deltas": Greek("Change in value per unit of each process's spot.", "vector"),
    "vegas": Greek("Change in value per unit of a parallel shift in each process's vols.", "vector"),
    "gammas": Greek("The matrix of second derivatives in the spots.", "matrix"),
    "correlationSensitivities": Greek(
        "Entry (i, j) is the change in value per unit of that pair's correlation.", "matrix"
    ),
}
NUMBERS = tuple(name for name, greek in GREEKS.items() if greek.shape == "number")
ARRAYS = tuple(name for name, greek in GREEKS.items() if greek.shape != "number")
BOOK_COLUMNS = tuple(name for name in NUMBERS if GREEKS[name].is_in_books)
