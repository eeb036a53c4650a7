"""Hazards at the ages of a log, and their integrals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Mask, sums_by
from smp.distributions.base import Distribution, SeparateDistributions
from smp.errors import ModelError

# Lobatto's rule of five points and Simpson's. Both see a jump however near it is to an end.
_NODES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_WEIGHTS = np.array([[9, 49, 64, 49, 9], [30, 0, 120, 0, 30]]) / 180
_INSET = 1e-9  # of the end nodes, since a rate may be infinite at age 0
_AGREED = 1e-7  # between the two rules; the error of the better one is about its square
_NEGLIGIBLE = 1e-12  # in the log-likelihood
_MOST_HALVINGS = 200
_MOST_PANELS = 20  # times the stays


class Part(NamedTuple):
    """One way for some stays to have ended as they did."""

    logs: Floats  # of its density, or of its probability where it is an atom
    is_atom: Mask | bool = False


def either(parts: Sequence[Part]) -> Floats:
    """Each part's logarithm, as a row. A probability outweighs any density."""
    if len(parts) == 1:
        return np.atleast_2d(parts[0].logs)
    logs = np.array(np.broadcast_arrays(*(np.atleast_1d(part.logs) for part in parts)))
    atoms = np.array([part.is_atom & (own > -np.inf) for part, own in zip(parts, logs)])
    return np.where(atoms == atoms.any(axis=0), logs, -np.inf)


def on_atoms(distribution: Distribution, ages: Floats, slack: float) -> Floats:
    """The ages, moved onto any atom that only the log's rounding keeps them from."""
    if not distribution.has_atoms or isinstance(distribution, SeparateDistributions):
        return ages
    atoms = np.unique(distribution.breaks(float(ages.max()) + slack))
    if not len(atoms := atoms[distribution.mass(atoms) > 0]):
        return ages
    nearest = atoms[np.searchsorted((atoms[1:] + atoms[:-1]) / 2, ages)]
    return np.where(np.abs(nearest - ages) <= slack, nearest, ages)


def hazard_before(distribution: Distribution, ages: Floats) -> Floats:
    """-log P(X >= age)."""
    hazard = distribution.cumulative_hazard(ages)
    return (
        np.asarray(-np.logaddexp(-hazard, np.log(distribution.mass(ages))))
        if distribution.has_atoms
        else hazard
    )


def firing(distribution: Distribution, ages: Floats, resolution: float) -> Part:
    """At age 0, where the density may be 0 or infinite, it is averaged over the `resolution`."""
    density = distribution.log_density(np.where(ages > 0, ages, resolution))
    if not ages.all():
        within = -np.expm1(-distribution.cumulative_hazard(np.full(ages.shape, resolution)))
        density = np.where(ages > 0, density, np.log(within / resolution))
    if not distribution.has_atoms:
        return Part(density)
    mass = distribution.mass(ages)
    return Part(np.where(mass > 0, np.log(mass), density), mass > 0)


def integrals(rate: Callable[[Indices, Floats], Floats], lengths: Floats) -> Floats:
    """Of `rate(stays, times into them)` over each stay, by adaptive bisection."""
    own = np.flatnonzero(lengths > 0)
    begin, width, found = np.zeros(len(own)), lengths[own], np.zeros(len(lengths))
    for _ in range(_MOST_HALVINGS):
        values = rate(own, begin + width * _NODES.clip(_INSET, 1 - _INSET)[:, None])
        values = np.broadcast_to(values, (len(_NODES), len(own)))
        if not ((values >= 0) & (values < np.inf)).all():
            raise ModelError("a rate is negative or infinite at an age that the log reaches")
        fine, rough = _WEIGHTS @ values * width
        split = np.abs(fine - rough) > _AGREED * fine + _NEGLIGIBLE
        split &= split.sum() < _MOST_PANELS * (len(lengths) + 1000)
        found += sums_by(own[~split], fine[~split], len(lengths))
        if not split.any():
            return found
        own, width = np.tile(own[split], 2), np.tile(width[split] / 2, 2)
        begin = np.tile(begin[split], 2) + width * (np.arange(len(own)) >= len(own) // 2)
    raise ModelError("a rate has no finite integral over the ages that the log reaches")
