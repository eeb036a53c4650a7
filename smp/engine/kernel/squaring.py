"""Kernel rows for one stiff level, from samples of exp(Qt) at geometrically spaced ages.

The samples come from repeated squaring (Moler and Van Loan, SIAM Review 45, 2003, method 3), which
adds only positive terms. Between samples exp(Qt) is interpolated, since it is smooth on the scale
of t. The same clocks must run in every state of the period.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from smp import progress
from smp.arrays import Floats, Sparse
from smp.engine.kernel.uniformization import Summed, bare_period, uniformized
from smp.engine.regeneration.subordinated import SubordinatedChain
from smp.errors import NotExactError
from smp.linalg.exponential import poisson
from smp.rounding import EPSILON, TINY
from smp.statespace.graph import Chain

MOST_STATES = 2500
_PER_OCTAVE = 32  # samples
_FIRST_GAP = 1 / 16  # the most uniformized steps between the first samples
_ORDERS = (11, 9)  # points of an interpolation, and of the one that checks it
_MOST_OCTAVES = 70
_MOST_WORK = 1e12  # multiply-adds
_TOLERANCE = 1e-12
_AGREEMENT = 1e-11  # relative; a larger gap between the two orders counts as lost probability
_MOST_LOST = 1e-12


def _sample_weights(ages: Floats, masses: Floats, samples: Floats, order: int) -> Floats:
    """Move quadrature weights from `ages` to the nearest samples, by Lagrange interpolation."""
    first = (np.searchsorted(samples, ages) - order // 2).clip(0, len(samples) - order)
    nearest = first[:, None] + np.arange(order)
    near, others = samples[nearest], ~np.eye(order, dtype=bool)
    gaps = np.where(others, near[:, :, None] - near[:, None], 1)
    lagrange = np.where(others, (ages[:, None] - near)[:, None] / gaps, 1).prod(axis=2)
    weights = np.zeros((len(samples), len(masses)))
    np.add.at(weights, nearest, lagrange[..., None] * masses.T[:, None])
    return weights


def _samples(step: Sparse, mean: float, first: Floats, octaves: int) -> Iterator[Floats]:
    """`first` times exp(Qt) at each sample. The shortest gap holds `mean` uniformized steps."""
    power, gap = np.eye(step.shape[0]), np.zeros(step.shape)
    for weight in poisson(np.arange(16), mean):
        gap += weight * power
        power = step @ power
    # The last state is absorbing, so rows sum to 1, and normalising them stops rounding from
    # leaking.
    yield first
    for octave in range(octaves):
        gap /= gap.sum(axis=1, keepdims=True)
        gap[gap < np.sqrt(TINY)] = 0  # products below this would be denormal, and very slow
        for _ in range(_PER_OCTAVE if octave else 2 * _PER_OCTAVE):
            first = first @ gap
            first[first < np.sqrt(TINY)] = 0
            yield first
        gap = gap @ gap
        progress.advance("Squaring over periods", octave, octaves)


def sum_samples(chain: Chain, subchain: SubordinatedChain) -> Summed:
    """The kernel's rows for a subordinated chain of one level."""
    level, size, starts = subchain.levels[0], len(subchain.states), len(subchain.starts)
    rate, step = uniformized(chain, subchain, with_exit=True)
    period = bare_period(chain, subchain)
    end = float(period.mesh().anchor[0, -1])
    octaves = max(int(np.ceil(np.log2(rate * end / _PER_OCTAVE / _FIRST_GAP))), 1)
    work = (octaves + 1.0) * size**2 * (size + _PER_OCTAVE * starts)
    if size > MOST_STATES or octaves > _MOST_OCTAVES or work > _MOST_WORK:
        raise NotExactError(f"a stiff subordinated chain of {size:,} states is too large to square")
    # The end is itself a sample, so that a fixed delay needs no interpolation.
    unit, counts = end / _PER_OCTAVE / 2.0**octaves, np.arange(1, _PER_OCTAVE + 1)
    later = np.outer(2.0 ** np.arange(octaves), _PER_OCTAVE + counts)
    samples = unit * np.concatenate([[0], counts, later.ravel()])
    trace = period.integrate(_TOLERANCE, more_breaks=[samples[None, :: _PER_OCTAVE // 2]])
    masses = (trace.flows() * trace.mesh.masses).reshape(len(trace.density), -1)
    used = masses.any(axis=0)
    if not np.allclose(masses.sum(axis=1), trace.totals[:, 0], _AGREEMENT, 0):
        raise NotExactError("a clock's tail is too heavy for the squaring of a stiff chain")
    ages = trace.mesh.instants.ravel()[used]
    weights = np.hstack([_sample_weights(ages, masses[:, used], samples, k) for k in _ORDERS])
    first, totals = np.zeros((starts, size + 1)), np.zeros((weights.shape[1], starts, size + 1))
    first[level.begins] = 1
    for row_weights, values in zip(weights, _samples(step, rate * unit, first, octaves)):
        for column in np.flatnonzero(row_weights):
            totals[column] += row_weights[column] * values
    fine, rough = np.split(totals[..., :-1], 2)
    gaps = np.where(np.abs(fine - rough) > _AGREEMENT * fine, np.abs(fine - rough), 0)
    lost = float(np.max(gaps / (trace.totals[..., None] + TINY)))
    if not lost < _MOST_LOST:
        raise NotExactError("the state probabilities oscillate too fast to be interpolated")
    output, row, state = np.nonzero(fine > 0)
    columns = subchain.activities(level)
    error = float(np.max(trace.errors / (trace.totals + TINY)) + EPSILON * len(samples))
    error += float(np.max(np.abs(fine - rough) * (gaps == 0) / (np.abs(fine) + TINY)))
    return Summed(row, np.array(columns)[output, state], fine[output, row, state], error, lost)
