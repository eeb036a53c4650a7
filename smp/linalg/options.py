"""Options for the linear solvers, which callers pass down to them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SolverOptions:
    # Whether many chains will be solved. That repays loading the compiled sparse solver, which is
    # up to ten times faster on a few thousand states than the NumPy one that a single solve uses.
    is_repeated: bool = False


SINGLE_SOLVE = SolverOptions()
