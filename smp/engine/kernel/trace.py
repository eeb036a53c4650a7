"""A period as the quadrature sees it: every entry at every node of a mesh."""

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
    """More integrands at `Mesh.instants`, and the error that is already in each total."""

    values: Floats
    error: Floats | float = 0.0


class Aged(NamedTuple):
    """A beginning in mid-period, with these probabilities (batch, start) at this age."""

    age: Floats
    shares: Floats
    fired: Collection[int]  # the clocks that have already had their turn at this instant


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
_SPENT = 1e-17  # the share of a total below which a tail is not worth adding
_NEAR_THE_END = 1e6  # how far before the end a panel may lie, and still show the slope there


def add_power_tails(trace: Trace) -> None:
    """Past the mesh a heavy tail is a pure power, whose integral may be infinite."""
    mesh, rows = trace.mesh, np.arange(len(trace.mesh.last))
    if not (mesh.anchor[:, -1] > _HEAVY * mesh.high[:, 0]).any():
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
    going &= (
        (values.min(axis=-1) > 0)
        & (end > _HEAVY * mesh.high[:, 0])
        & (trace.at_horizon() > 0).any(axis=0)
    )
    with np.errstate(all="ignore"):
        powers = -np.log(values[..., 1:] / values[..., :-1]) / np.log(times[:, 1:] / times[:, :-1])
        tails = (
            values[..., 2:] * (end / times[:, 2])[:, None] ** -powers * end[:, None] / (powers - 1)
        )
        finite = powers[..., 1] > 1 + MARGIN
        trace.totals += np.where(going, np.where(finite, tails[..., 1], np.inf), 0)
        doubt = np.abs(tails[..., 1] - tails[..., 0]) * 10 + tails[..., 1] * NOISE / (
            powers[..., 1] - 1
        )
        trace.errors += np.where(going & finite, doubt, 0)
