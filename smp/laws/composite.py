"""Laws built from parts: mixtures, and times to absorption in a Markov chain."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from smp.arrays import Array, Numbers
from smp.laws.base import Family, Law, Outline
from smp.linalg.dense import occupation_dense
from smp.linalg.exponential import propagate


class Mixture(Law):
    """One of several laws, drawn with the given weights."""

    def __init__(self, laws: Sequence[Law], weights: Sequence[float]) -> None:
        self.parts = [(weight, law) for weight, law in zip(weights, laws) if weight > 0]
        self.has_atoms = any(law.has_atoms for _, law in self.parts)
        self.has_density = any(law.has_density for _, law in self.parts)
        self.has_exact_mean = all(law.has_exact_mean for _, law in self.parts)

    def survival(self, anchor: Numbers, offset: Numbers = 0.0) -> Array:
        return np.asarray(sum(w * law.survival(anchor, offset) for w, law in self.parts))

    def density(self, anchor: Numbers, offset: Numbers = 0.0) -> Array:
        return np.asarray(sum(w * law.density(anchor, offset) for w, law in self.parts))

    def mass(self, time: Array) -> Array:
        return np.asarray(sum(w * law.mass(time) for w, law in self.parts))

    def mean(self) -> Numbers:
        return sum(w * law.mean() for w, law in self.parts)

    def breaks(self, limit: float) -> Array:
        return np.hstack([law.breaks(limit) for _, law in self.parts])

    def outline(self) -> Outline:
        anchors, offsets, reach, end = zip(*(law.outline() for _, law in self.parts))
        return Outline(np.hstack(anchors), np.hstack(offsets), np.max(reach, 0), np.max(end, 0))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        chosen = rng.choice(len(self.parts), count, p=[w for w, _ in self.parts])
        values = np.empty(count)
        for index, (_, law) in enumerate(self.parts):
            values[chosen == index] = law.sample(rng, int((chosen == index).sum()))
        return values

    def rate(self) -> float | None:
        rates = {law.rate() for _, law in self.parts}
        return rates.pop() if len(rates) == 1 else None

    def is_defective(self) -> bool:
        return self.rate() != 0 and any(
            law.rate() == 0 or law.is_defective() for _, law in self.parts
        )

    def phases(self) -> tuple[Array, Array, Array] | None:
        from scipy.linalg import block_diag

        parts = [(w, phases) for w, law in self.parts if (phases := law.phases())]
        if len(parts) < len(self.parts):
            return None
        return (
            np.concatenate([w * phases[0] for w, phases in parts]),
            block_diag(*(phases[1] for _, phases in parts)),
            np.concatenate([phases[2] for _, phases in parts]),
        )


class PhaseType(Family):
    """Arguments: initial shares, rates between stages, exit rates."""

    batches = False

    def _in_stage(self, x: Array, *a: Numbers) -> Array:
        return propagate(a[0], a[1], a[2], np.maximum(x, 0).ravel())[0].reshape(*x.shape, -1)

    def _survival(self, x: Array, *a: Numbers) -> Numbers:
        return self._in_stage(x, *a).sum(axis=-1)

    def _density(self, x: Array, *a: Numbers) -> Numbers:
        return self._in_stage(x, *a) @ a[2]

    def _mean(self, *a: Numbers) -> Numbers:
        return occupation_dense(a[1], a[2], a[0]).sum()

    @cached_property
    def _outline(self) -> Outline:
        _, moves, exits = self.arguments
        slowest = max(occupation_dense(moves, exits, row).sum() for row in np.eye(len(exits)))
        first = 1 / (moves.sum(axis=1) + exits).max()
        offsets = np.geomspace(first, 64 * slowest, int(np.log2(64 * slowest / first)) + 2)
        reach = np.array([self.shift + 64 * slowest])
        anchors = np.full((1, len(offsets)), self.shift)
        return Outline(anchors, offsets[None], reach, reach + 700 * slowest)

    def _sample(self, rng: np.random.Generator, count: int, *a: Numbers) -> Numbers:
        initial, moves, exits = a
        steps = np.cumsum(np.column_stack([moves, exits]), axis=1)
        stage, total = rng.choice(len(exits), count, p=initial), np.zeros(count)
        going = np.arange(count)
        while len(going):
            rows = steps[stage[going]]
            total[going] += rng.standard_exponential(len(going)) / rows[:, -1]
            stage[going] = (rows <= rng.random((len(going), 1)) * rows[:, -1:]).sum(axis=1)
            going = going[stage[going] < len(exits)]
        return total

    def phases(self) -> tuple[Array, Array, Array] | None:
        initial, moves, exits = self.arguments
        return None if self.shift else (initial, moves, exits)
