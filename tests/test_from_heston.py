"""Which QuantLib models `StochasticVolatility.from_heston` takes."""

import pytest
import QuantLib as ql
from support import flat_curve

import qlext


def test_a_bates_model_is_refused_behind_a_handle():
    market = flat_curve(0.0), flat_curve(0.0), ql.QuoteHandle(ql.SimpleQuote(100.0))
    bates = ql.BatesModel(ql.BatesProcess(*market, 0.04, 1.0, 0.04, 0.5, -0.7, 0.5, -0.2, 0.2))
    for model in (bates, ql.HestonModelHandle(bates)):
        with pytest.raises(TypeError, match="Bates"):
            qlext.models.StochasticVolatility.from_heston(model, scale2=0.0, correlation=0.0, variance_correlation2=0.0)
