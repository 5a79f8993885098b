"""Chooses the independent normal factors that a basket is written in."""

import math
from typing import Any

import numpy as np

from qlext.formulas._kernels.jit import Entry, kernel
from qlext.formulas._kernels.lanes import lanes, products, times


@kernel()
def strongest(lead: Any, amounts: Any, covariance: Any, most: int, enough: float) -> tuple[Any, Any]:
    """Loadings on independent normals, a row each, and the strength of each. The first is along ``lead . X``.

    A factor's strength is the curvature that it gives the sum, in units of the first factor. Each further one is about
    the strongest that is left. They stop at ``most`` further ones, or where the squared strength left is ``enough``.
    The first row's entry among the strengths is that remainder.
    """
    loadings, strengths = np.zeros((most + 1, len(amounts))), np.zeros(most + 1)
    first = covariance @ lead
    deviation = math.sqrt(lead @ first)
    for j in lanes(len(amounts)):
        loadings[0, j] = first[j] / deviation
    residual = covariance - products(loadings[0], loadings[0])
    nonlinearity = times(products(amounts / max((amounts @ loadings[0]) ** 2, 1e-200), amounts), covariance)
    rounding = 1e-14 * np.diag(covariance)
    count = 1
    while True:
        variances = np.diag(residual)
        sizes = (variances - rounding) * amounts * amounts
        pivot = sizes.argmax()
        strengths[0] = nonlinearity.ravel() @ residual.ravel() if sizes[pivot] > 0.0 else 0.0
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
        for j in lanes(len(amounts)):
            loadings[count, j] = factor[j]
        strengths[count] = math.sqrt(abs(factor @ pull))
        residual = residual - products(factor, factor)
        count += 1


choose = Entry(strongest, "vvmif")
