"""Chooses the independent normal factors that a basket is written in."""

import math
from typing import Any

import numpy as np

from qlext.formulas._kernels.jit import Entry, kernel


@kernel()
def strongest(lead: Any, amounts: Any, covariance: Any, most: int, enough: float) -> tuple[Any, Any]:
    """Loadings on independent normals, a row each, and the strength of each. The first is along ``lead . X``.

    A factor's strength is the curvature that it gives the sum, in units of the first factor. Each further one is about
    the strongest that is left. They stop at ``most`` further ones, or where the squared strength left is ``enough``.
    The first row's entry among the strengths is that remainder.
    """
    loadings, strengths = np.zeros((most + 1, len(amounts))), np.zeros(most + 1)
    first = covariance @ lead
    loadings[0] = first / math.sqrt(lead @ first)
    residual = covariance - np.outer(loadings[0], loadings[0])
    nonlinearity = np.outer(amounts, amounts) * covariance / max((amounts @ loadings[0]) ** 2, 1e-200)
    rounding = 1e-14 * np.diag(covariance)
    count = 1
    while True:
        variances = np.diag(residual)
        sizes = (variances - rounding) * amounts * amounts
        pivot = sizes.argmax()
        strengths[0] = (nonlinearity * residual).sum() if sizes[pivot] > 0.0 else 0.0
        if count > most or sizes[pivot] <= 0.0 or strengths[0] <= enough:
            return loadings[:count], strengths[:count]
        factor = residual[pivot] / math.sqrt(variances[pivot])
        pull = nonlinearity @ factor
        for _ in range(3):  # power iteration. Wherever it stops, the factor is a valid one
            image = residual @ pull
            norm = pull @ image
            if not norm > 1e-3 * ((pull * pull) @ variances):
                break
            factor = image / math.sqrt(norm)
            pull = nonlinearity @ factor
        loadings[count], strengths[count] = factor, math.sqrt(abs(factor @ pull))
        residual -= np.outer(factor, factor)
        count += 1


choose = Entry(strongest, "vvmif")
