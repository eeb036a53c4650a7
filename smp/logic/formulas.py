"""Boolean formulas over variables that each take one of several values."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

FALSE, TRUE = 0, 1


class Membership(NamedTuple):
    """True if the variable has one of the values, which are the bits of an integer."""

    variable: int
    values: int


class Vote(NamedTuple):
    """True if at least so many of the inputs are. A conjunction is a negated disjunction."""

    least: int
    inputs: tuple[int, ...]


class Formula:
    """A graph of gates, in which equal gates are one and constants are folded.

    A gate is an integer. It stands for `nodes[gate >> 1]`, negated if it is odd. Every node comes
    after its inputs.
    """

    def __init__(self) -> None:
        self.sizes: list[int] = []
        self.nodes: list[Membership | Vote] = [Vote(1, ())]
        self._gates: dict[Membership | Vote, int] = {self.nodes[0]: FALSE}

    def variable(self, size: int) -> int:
        """A new variable with the values `range(size)`."""
        if size < 1:
            raise ValueError("a variable needs at least one value")
        self.sizes.append(int(size))
        return len(self.sizes) - 1

    def literal(self, variable: int, values: Iterable[int]) -> int:
        """The gate that is true if the variable has one of these values."""
        every = (1 << self.sizes[variable]) - 1
        chosen = sum(1 << int(value) for value in set(values))
        if chosen > every:
            raise ValueError(f"the variable has only {self.sizes[variable]} values")
        negated = chosen & 1
        if negated:
            chosen ^= every
        return (self._gate(Membership(int(variable), chosen)) if chosen else FALSE) ^ negated

    def negation(self, gate: int) -> int:
        return gate ^ 1

    def all_of(self, gates: Iterable[int]) -> int:
        return self.any_of([gate ^ 1 for gate in gates]) ^ 1

    def any_of(self, gates: Iterable[int]) -> int:
        inputs = {FALSE, *gates}
        for gate in inputs:
            if gate ^ 1 in inputs:
                return TRUE
        inputs.remove(FALSE)
        if len(inputs) == 1:
            return inputs.pop()
        return self._gate(Vote(1, tuple(sorted(inputs))))

    def at_least(self, k: int, gates: Sequence[int]) -> int:
        """The gate that is true if `k` or more of these are. One given twice counts twice."""
        inputs = sorted(gate for gate in gates if gate > TRUE)
        k -= sum(gate == TRUE for gate in gates)
        if not 0 < k <= len(inputs):
            return TRUE if k <= 0 else FALSE
        if k == 1:
            return self.any_of(inputs)
        if k == len(inputs):
            return self.all_of(inputs)
        return self._gate(Vote(k, tuple(inputs)))

    def _gate(self, node: Membership | Vote) -> int:
        gate = self._gates.get(node)
        if gate is None:
            gate = self._gates[node] = 2 * len(self.nodes)
            self.nodes.append(node)
        return gate
