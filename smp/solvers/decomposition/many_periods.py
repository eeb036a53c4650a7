"""The integral of a curve that jumps or bends in each of very many periods, as a sawtooth does.

The integral over the k-th period is smooth in k. So it is computed for some periods only, and the
sum over all of them is that of an interpolating polynomial, by the Euler-Maclaurin formula
(Abramowitz and Stegun, Handbook of Mathematical Functions, 1964, 23.1.30, in its midpoint form).
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.polynomial import Legendre

from smp.arrays import Floats
from smp.rounding import MARGIN
from smp.solvers.decomposition.quadrature import distinct, graded, piecewise
from smp.statespace.measures import Estimate

SUMMED_SINGLY = 48  # periods, after which a stretch is long enough for distinct whole nodes
_GROWTH, _NODES = 1.6, 11  # of the stretches that are interpolated
_GRADED = 8.0 ** np.arange(-3, 0)  # of the time to the next jump: panels where repairs end
_CORRECTIONS = ((-1, 1.0), (1, -1 / 24), (3, 7 / 5760))  # orders of derivatives, with factors


def summed_over_periods(
    curve: Callable[[Floats], Estimate], period: float, jumps: Floats, end: float
) -> tuple[float, float]:
    """The integral from 0 to past `end`, and its error. It may jump at the phases `jumps`."""
    cuts = [float(SUMMED_SINGLY)]
    while cuts[-1] * period < end:
        cuts.append(np.ceil(_GROWTH * cuts[-1]))
    spread = (1 - np.cos(np.linspace(0, np.pi, _NODES))) / 2
    nodes = [np.round(low + spread * (high - 1 - low)) for low, high in pairwise(cuts)]
    starts = period * np.hstack([np.arange(SUMMED_SINGLY), *nodes])

    def by_period(phases: Floats) -> Estimate:
        found = curve(np.add.outer(starts, phases).ravel())
        return Estimate(*(part.reshape(len(starts), -1) for part in found))

    edges = distinct(np.hstack([0, jumps[jumps < period * (1 - MARGIN)], period]))
    edges = graded(edges, _GRADED)
    values, errors = (part[:, -1] for part in piecewise(by_period, edges).integrals())
    total, error = values[:SUMMED_SINGLY].sum(), errors[:SUMMED_SINGLY].sum()
    later = (part[SUMMED_SINGLY:].reshape(-1, _NODES) for part in (values, errors))
    for (low, high), counts, own, own_errors in zip(pairwise(cuts), nodes, *later):
        fit = Legendre.fit(counts, own, _NODES - 1)
        for order, factor in _CORRECTIONS:
            term = fit.integ() if order < 0 else fit.deriv(order)
            total += factor * (term(high - 0.5) - term(low - 0.5))
        error += (high - low) * (np.abs(fit.coef[-2:]).sum() + 2 * own_errors.max())
    return float(total), float(error)
