"""The integrands of a period: the value of every kernel entry at every node of a mesh."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices
from smp.engine.kernel.mesh import NODES, Mesh
from smp.engine.regeneration.subordinated import SubordinatedChain
from smp.rounding import MARGIN, NOISE


class Extra(NamedTuple):
    """Further integrands at `Mesh.instants`, and the error that each total inherits from them."""

    values: Floats
    error: Floats | float = 0.0


class Aged(NamedTuple):
    """A start between two regenerations: an age, and probabilities (batch, state) at that age."""

    age: Floats
    initial: Floats
    fired: Collection[int]  # the clocks that can no longer fire at this instant


@dataclass
class Trace:
    """Each entry's density (entry, batch, panel, node) and atoms (entry, batch, panel)."""

    subchain: SubordinatedChain
    mesh: Mesh
    density: Floats
    atoms: Floats | None
    totals: Floats  # (entry and then extra, batch)
    errors: Floats
    extra: Floats | None = None

    def flows(self, entries: Indices | slice = slice(None)) -> Floats:
        """These entries at `Mesh.instants`: the density at the nodes, then the atom."""
        density = self.density[entries] * (self.mesh.width > 0)[..., None]
        atoms = np.zeros(density.shape[:-1]) if self.atoms is None else self.atoms[entries]
        return np.concatenate([density, atoms[..., None]], axis=-1)

    def at_horizon(self) -> Floats:
        return np.asarray(self.density[:, np.arange(len(self.mesh.last)), self.mesh.last, 0])


_HEAVY = 1e25  # a mesh whose end is this far beyond its first panel may stop short of a tail
_SPENT = 1e-17  # the fraction of a total below which a tail is not worth adding
_NEAR_THE_END = 1e6  # how far before the end a panel may lie, and still show the slope there


def add_power_tails(trace: Trace) -> None:
    """Add the integral beyond the mesh, where a heavy tail is a pure power. It may be infinite."""
    mesh, rows = trace.mesh, np.arange(len(trace.mesh.last))
    if not (is_heavy := mesh.anchor[:, -1] > _HEAVY * mesh.high[:, 0]).any():
        return
    # The last panel that is wide enough to show a slope.
    wide = mesh.high > 1.5 * mesh.low
    panel = wide.shape[1] - 1 - wide[:, ::-1].argmax(axis=1)
    kept = [trace.density] if trace.extra is None else [trace.density, trace.extra]
    picks = [0, NODES // 2, NODES - 1]
    values = np.concatenate([part[:, rows, panel][..., picks] for part in kept])
    times, end = mesh.times[rows, panel][:, picks], mesh.anchor[:, -1]
    count = len(trace.density)
    going = np.zeros(values.shape[:2], bool)
    going[:count] = trace.at_horizon() * end > _SPENT * trace.totals[:count]
    going[count:] = values[count:, :, 2] * times[:, 2] > _SPENT * trace.totals[count:]
    going[count:] &= end < _NEAR_THE_END * times[:, 2]
    going &= (values.min(axis=-1) > 0) & is_heavy & (trace.at_horizon() > 0).any(axis=0)
    with np.errstate(all="ignore"):
        powers = -np.log(values[..., 1:] / values[..., :-1]) / np.log(times[:, 1:] / times[:, :-1])
        at_end = values[..., 2:] * (end / times[:, 2])[:, None] ** -powers
        tails = at_end * end[:, None] / (powers - 1)
        power, tail = powers[..., 1], tails[..., 1]
        finite = power > 1 + MARGIN
        trace.totals += np.where(going, np.where(finite, tail, np.inf), 0)
        error = np.abs(tail - tails[..., 0]) * 10 + tail * NOISE / (power - 1)
        trace.errors += np.where(going & finite, error, 0)
