"""Hazards at the ages of a log, and their integrals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask, sums_by
from smp.distributions.base import Distribution, SeparateDistributions
from smp.errors import ModelError

# The five-point Gauss-Lobatto rule and Simpson's. Both see a jump however near it is to an end.
_NODES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_WEIGHTS = np.array([[9, 49, 64, 49, 9], [30, 0, 120, 0, 30]]) / 180
_INSET = 1e-9  # moves the end nodes inwards, since a rate may be infinite at age 0
_TOLERANCE = 1e-7  # between the two rules; the error of the better one is about its square
_NEGLIGIBLE = 1e-12  # in the log-likelihood
_MOST_HALVINGS = 200
_MOST_PANELS = 20  # for each sojourn


class Contribution(NamedTuple):
    """The likelihood that one transition ended each of some sojourns."""

    logs: Floats  # the logarithm of a density, or of a probability where `is_atom`
    is_atom: Mask | bool = False


def stacked(contributions: Sequence[Contribution]) -> Floats:
    """A row of logarithms for each contribution. Where one is an atom, densities count as 0."""
    if len(contributions) == 1:
        return np.atleast_2d(contributions[0].logs)
    logs = np.array(np.broadcast_arrays(*(np.atleast_1d(part.logs) for part in contributions)))
    atoms = np.array([part.is_atom & (row > -np.inf) for part, row in zip(contributions, logs)])
    return np.where(atoms == atoms.any(axis=0), logs, -np.inf)


def snap_to_atoms(distribution: Distribution, ages: Floats, tolerance: float) -> Floats:
    """The ages, moved onto any atom that only the log's rounding keeps them from."""
    if not distribution.has_atoms or isinstance(distribution, SeparateDistributions):
        return ages
    atoms = np.unique(distribution.breaks(float(ages.max()) + tolerance))
    if not len(atoms := atoms[distribution.mass(atoms) > 0]):
        return ages
    nearest = atoms[np.searchsorted((atoms[1:] + atoms[:-1]) / 2, ages)]
    return np.where(np.abs(nearest - ages) <= tolerance, nearest, ages)


def hazard_before(distribution: Distribution, ages: Floats) -> Floats:
    """-log P(X >= age): the cumulative hazard without an atom at the age itself."""
    hazard = distribution.cumulative_hazard(ages)
    if not distribution.has_atoms:
        return hazard
    return np.asarray(-np.logaddexp(-hazard, np.log(distribution.mass(ages))))


def log_probability_between(earlier: Floats, later: Floats) -> Floats:
    """log P(a < X <= b), from the cumulative hazards at a and at b."""
    return np.asarray(np.log(-np.expm1(earlier - later)) - earlier)


def firing_at(distribution: Distribution, ages: Floats, resolution: float) -> Contribution:
    """The density or mass at these ages.

    At age 0, where the density may be 0 or infinite, it is averaged over the log's `resolution`.
    """
    density = distribution.log_density(np.where(ages > 0, ages, resolution))
    if not ages.all():
        within = -np.expm1(-distribution.cumulative_hazard(np.full(ages.shape, resolution)))
        density = np.where(ages > 0, density, np.log(within / resolution))
    if not distribution.has_atoms:
        return Contribution(density)
    mass = distribution.mass(ages)
    return Contribution(np.where(mass > 0, np.log(mass), density), mass > 0)


def integrals(rate: Callable[[Indices, Floats], Floats], lengths: Floats) -> Floats:
    """Integrate `rate(sojourns, times into them)` over each sojourn, by adaptive bisection."""
    subset = np.flatnonzero(lengths > 0)
    begin, width, totals = np.zeros(len(subset)), lengths[subset], np.zeros(len(lengths))
    for _ in range(_MOST_HALVINGS):
        values = rate(subset, begin + width * _NODES.clip(_INSET, 1 - _INSET)[:, None])
        values = np.broadcast_to(values, (len(_NODES), len(subset)))
        if not ((values >= 0) & (values < np.inf)).all():
            raise ModelError("a rate is negative or infinite at an age that the log reaches")
        fine, rough = _WEIGHTS @ values * width
        split = np.abs(fine - rough) > _TOLERANCE * fine + _NEGLIGIBLE
        split &= split.sum() < _MOST_PANELS * (len(lengths) + 1000)
        totals += sums_by(subset[~split], fine[~split], len(lengths))
        if not split.any():
            return totals
        subset, width = np.tile(subset[split], 2), np.tile(width[split] / 2, 2)
        begin = np.tile(begin[split], 2) + width * (np.arange(len(subset)) >= len(subset) // 2)
    raise ModelError("a rate has no finite integral over the ages that the log reaches")
