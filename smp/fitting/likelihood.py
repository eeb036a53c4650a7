"""A log-likelihood as a sum of terms, each worked out again only when its parameters move."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Numbers
from smp.distributions.text import build_distribution, clocks_read
from smp.errors import ModelError
from smp.expressions import evaluation
from smp.expressions.evaluation import Scope
from smp.expressions.syntax import parse
from smp.fitting.transitions import names_in
from smp.model.model import Model, distribution_texts
from smp.statespace.space import checked_rate, checked_share

# Stands for log 0, so that of two impossible values the one with fewer errors is the better.
IMPOSSIBLE = -1e100


class Term(NamedTuple):
    names: frozenset[str]
    logs: Callable[[Scope], Numbers]  # one for each of `stays`, or one for all together
    stays: Indices | None = None


def _nothing_but(check: Callable[..., object], text: str, scope: Scope) -> float:
    check(text, scope)
    return 0.0


def _check_distribution(text: str, scope: Scope) -> None:
    build_distribution(parse(text), scope, text)


def guards_of(model: Model) -> Iterator[Term]:
    """Terms that add nothing, but refuse values that make an unobserved transition invalid."""
    checks: set[tuple[Callable[..., object], str | None]] = set()
    for transition in model.transitions:
        checks |= {(checked_rate, text) for text in (transition.rate, transition.speed)}
        checks.add((checked_share, transition.probability))
    checks |= {
        (_check_distribution, text) for text in distribution_texts(model) if not clocks_read(text)
    }
    for check, text in checks:
        if text and (names := names_in(text)):
            yield Term(names, partial(_nothing_but, check, text))


class Likelihood:
    def __init__(self, terms: Iterable[Term]) -> None:
        self.groups: dict[tuple[str, ...], list[Term]] = {}
        for term in terms:
            names = tuple(sorted(term.names - set(evaluation.CONSTANTS)))
            self.groups.setdefault(names, []).append(term)
        self._known: dict[tuple[object, ...], float] = {}

    def logs(self, term: Term, scope: Scope) -> Floats:
        with np.errstate(all="ignore"):
            logs = np.atleast_1d(term.logs(scope))
        if logs.min() > IMPOSSIBLE and logs.max() < np.inf:
            return np.asarray(logs)
        return np.where((logs > IMPOSSIBLE) & (logs < np.inf), logs, IMPOSSIBLE)

    def __call__(self, scope: Scope) -> float:
        """Raises ModelError at values that make the model invalid."""
        total, constants = 0.0, [scope.get(name) for name in evaluation.CONSTANTS]
        for names, terms in self.groups.items():
            key = names, *(scope[name] for name in names), *constants
            if key not in self._known:
                self._known[key] = sum(float(self.logs(term, scope).sum()) for term in terms)
            total += self._known[key]
        return total

    def first_impossible(self, scope: Scope) -> int | None:
        """A stay that has no chance at these values."""
        for term in (term for terms in self.groups.values() for term in terms):
            if term.stays is not None:
                try:
                    is_impossible = self.logs(term, scope) <= IMPOSSIBLE
                except ModelError:
                    continue
                if is_impossible.any():
                    return int(term.stays[np.argmax(is_impossible)])
        return None
