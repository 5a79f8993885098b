"""The sums over quadrature nodes that give a lognormal spread's price and Greeks.

The legs are driven by two independent standard normals (u, v). The *frame* (a_u, a_v, b_u, b_v) holds their
loadings: ln S1 moves by a_u u + a_v v and ln S2 by b_u u + b_v v. Near a node the call is exercised where
u < u*(v), so its probability is the integral of n(v) N(u*). Taking a leg as numeraire shifts (u, v) by that
leg's loadings.

A scheme writes nodes into the work space: v, u*, the weight over sqrt(2 pi), and the share S2 / (S2 + K) on
the boundary. The functions here add them to the running sums in the same space.
"""

from qlext.formulas._kernels.jit import kernel
from qlext.formulas._kernels.primitives import INV_SQRT_2PI, Work, gaussian, normal_cdf

Frame = tuple[float, float, float, float]

MAX_NODES = 40
V, U, WEIGHT, SHARE = 0, MAX_NODES, 2 * MAX_NODES, 3 * MAX_NODES

# Exercise probabilities, with cash, leg 1 and leg 2 as numeraire.
P0, P1, P2 = range(4 * MAX_NODES, 4 * MAX_NODES + 3)
# With the margin G = ln S1 - ln(S2 + K), the share c and Dirac's delta: E[delta(G) f] for f = 1, c, c (1 - c) ...
DELTA, DELTA_C, DELTA_CC = range(P2 + 1, P2 + 4)
# ... E[delta'(G) f] for f = 1, c, c^2 ...
PRIME, PRIME_C, PRIME_C2 = range(DELTA_CC + 1, DELTA_CC + 4)
# ... E[delta(G) f S1 / F1] for f = 1, c, c^2, and E[delta(G) F1 / S1] exp(-s1^2).
LEG1, LEG1_C, LEG1_C2, INVERSE = range(PRIME_C2 + 1, PRIME_C2 + 5)


@kernel()
def clear(work: Work) -> None:
    for slot in range(P0, INVERSE + 1):
        work[slot] = 0.0


@kernel(sums=True)
def add_probabilities(work: Work, nodes: int, frame: Frame, side: float) -> None:
    a_u, a_v, b_u, b_v = frame
    p0 = p1 = p2 = 0.0
    for j in range(nodes):
        v, u, weight = work[V + j], work[U + j], work[WEIGHT + j]
        p0 += weight * gaussian(v) * normal_cdf(side * u)
        p1 += weight * gaussian(v - a_v) * normal_cdf(side * (u - a_u))
        p2 += weight * gaussian(v - b_v) * normal_cdf(side * (u - b_u))
    work[P0] += p0
    work[P1] += p1
    work[P2] += p2


@kernel(sums=True)
def add_boundary_sums(work: Work, nodes: int, frame: Frame, along_v: bool) -> None:
    """Add the integrals along the exercise boundary.

    delta'(G) is integrated by parts along u, or along v where the boundary runs so nearly along u that the
    first choice would cancel.
    """
    a_u, a_v, b_u, b_v = frame
    a, b = (a_v, b_v) if along_v else (a_u, b_u)
    delta = delta_c = delta_cc = prime = prime_c = prime_c2 = leg1 = leg1_c = leg1_c2 = inverse = 0.0
    for j in range(nodes):
        v, u, c = work[V + j], work[U + j], work[SHARE + j]
        weight = work[WEIGHT + j] * INV_SQRT_2PI / abs(a_u - c * b_u)
        mass = weight * gaussian(v) * gaussian(u)
        leg1_mass = weight * gaussian(v - a_v) * gaussian(u - a_u)
        inverse += weight * gaussian(v + a_v) * gaussian(u + a_u)
        per_margin = 1.0 / (a - c * b)
        share_slope = c * (1.0 - c) * b * per_margin  # the share's rate of change per unit of G
        score = ((v if along_v else u) - share_slope * b) * per_margin
        delta += mass
        delta_c += mass * c
        delta_cc += mass * c * (1.0 - c)
        prime += mass * score
        prime_c += mass * (c * score - share_slope)
        prime_c2 += mass * c * (c * score - 2.0 * share_slope)
        leg1 += leg1_mass
        leg1_c += leg1_mass * c
        leg1_c2 += leg1_mass * c * c
    slot = DELTA
    for total in (delta, delta_c, delta_cc, prime, prime_c, prime_c2, leg1, leg1_c, leg1_c2, inverse):
        work[slot] += total
        slot += 1


@kernel()
def set_straight_boundary(work: Work, u: float, share: float) -> None:
    """Write the one node that stands for a boundary at constant u. Its frame has no loading on v."""
    work[V], work[U], work[WEIGHT], work[SHARE] = 0.0, u, 1.0, share
