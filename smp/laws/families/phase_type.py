"""The phase type law."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from smp.arrays import Floats, Numbers
from smp.errors import ModelError
from smp.laws.base import Family, Law, Outline, Phases
from smp.laws.domains import SHARES, Domain, summing_to_one
from smp.linalg.dense import occupation_dense
from smp.linalg.exponential import propagate
from smp.rounding import difference


class PhaseType(Family):
    """The time to absorption in a Markov chain."""

    forms = ({"initial": SHARES, "generator": Domain(np.isfinite, "finite", 2)},)

    @classmethod
    def of(cls, shift: Numbers, initial: Floats, generator: Floats) -> Law:
        initial = summing_to_one("the initial shares", initial)
        if generator.shape != (len(initial),) * 2:
            raise ModelError(
                "phase_type needs a square generator with a row for each initial share"
            )
        moves = generator - np.diag(np.diag(generator))
        exits = difference(-np.diag(generator), np.array([math.fsum(row) for row in moves]))
        if (moves < 0).any() or (exits < 0).any():
            raise ModelError(
                "a phase_type generator needs entries of 0 or more off the diagonal, and rows "
                "that sum to 0 or less"
            )
        ending = exits > 0
        for _ in initial:
            ending |= moves @ ending > 0
        if not ending.all():
            raise ModelError("a stage of this phase_type never ends; give it a way out")
        return cls(initial, moves, exits, shift=shift)

    batches = False

    def _in_stage(self, x: Floats, initial: Numbers, moves: Numbers, exits: Numbers) -> Floats:
        return propagate(initial, moves, exits, np.maximum(x, 0).ravel())[0].reshape(
            *x.shape, len(exits)
        )

    def _survival(self, x: Floats, initial: Numbers, moves: Numbers, exits: Numbers) -> Numbers:
        return self._in_stage(x, initial, moves, exits).sum(axis=-1)

    def _density(self, x: Floats, initial: Numbers, moves: Numbers, exits: Numbers) -> Numbers:
        return self._in_stage(x, initial, moves, exits) @ exits

    def _mean(self, initial: Numbers, moves: Numbers, exits: Numbers) -> Numbers:
        return occupation_dense(moves, exits, initial).sum()

    @cached_property
    def _outline(self) -> Outline:
        _, moves, exits = self.arguments
        slowest = max(occupation_dense(moves, exits, row).sum() for row in np.eye(len(exits)))
        first = 1 / (moves.sum(axis=1) + exits).max()
        offsets = np.geomspace(first, 64 * slowest, int(np.log2(64 * slowest / first)) + 2)
        reach = np.array([self.shift + 64 * slowest])
        anchors = np.full((1, len(offsets)), self.shift)
        return Outline(anchors, offsets[None], reach, reach + 700 * slowest)

    def _sample(
        self, rng: np.random.Generator, count: int, initial: Numbers, moves: Numbers, exits: Numbers
    ) -> Numbers:
        steps = np.cumsum(np.column_stack([moves, exits]), axis=1)
        stage, total = rng.choice(len(exits), count, p=initial), np.zeros(count)
        going = np.arange(count)
        while len(going):
            rows = steps[stage[going]]
            total[going] += rng.standard_exponential(len(going)) / rows[:, -1]
            stage[going] = (rows <= rng.random((len(going), 1)) * rows[:, -1:]).sum(axis=1)
            going = going[stage[going] < len(exits)]
        return total

    def phases(self) -> Phases | None:
        initial, moves, exits = self.arguments
        return None if self.shift else (initial, moves, exits)
