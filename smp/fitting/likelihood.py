"""A log-likelihood as a sum of terms, each evaluated again only when its parameters change."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from smp.arrays import Floats, Indices, Numbers
from smp.distributions.text import clocks_read
from smp.errors import ModelError
from smp.expressions.evaluation import CONSTANTS, Scope
from smp.fitting.transitions import distribution_at, names_in
from smp.model.model import ModelData, distribution_texts
from smp.statespace.space import checked_probability, checked_rate

# Stands for log 0. It is finite, so that values with fewer impossible rows compare as better.
IMPOSSIBLE = -1e100


class LikelihoodTerm(NamedTuple):
    names: frozenset[str]  # the parameters that the term depends on
    logs: Callable[[Scope], Numbers]  # one for each of `sojourns`, or one for all together
    sojourns: Indices | None = None

    def finite_logs(self, scope: Scope) -> Floats:
        """The logarithms, with IMPOSSIBLE for each that is infinite or undefined."""
        with np.errstate(all="ignore"):
            logs = np.atleast_1d(self.logs(scope))
        if logs.min() > IMPOSSIBLE and logs.max() < np.inf:
            return np.asarray(logs)
        return np.where((logs > IMPOSSIBLE) & (logs < np.inf), logs, IMPOSSIBLE)


def _zero_if_valid(check: Callable[..., object], text: str, scope: Scope) -> float:
    check(text, scope)
    return 0.0


def validity_terms(model: ModelData) -> Iterator[LikelihoodTerm]:
    """Terms that add nothing, but refuse values that make an unobserved transition invalid."""
    checks: list[tuple[Callable[..., object], str | None]]
    checks = [(distribution_at, t) for t in distribution_texts(model) if not clocks_read(t)]
    for transition in model.transitions:
        checks += [(checked_rate, text) for text in (transition.rate, transition.speed)]
        checks.append((checked_probability, transition.probability))
    for check, text in dict.fromkeys(checks):  # in a fixed order, so that sums round alike
        if text and (names := names_in(text)):
            yield LikelihoodTerm(names, partial(_zero_if_valid, check, text))


class Likelihood:
    """Called with the values of the parameters, it gives the log-likelihood."""

    def __init__(self, terms: Iterable[LikelihoodTerm]) -> None:
        self.groups: dict[tuple[str, ...], list[LikelihoodTerm]] = {}
        for term in terms:
            self.groups.setdefault(tuple(sorted(term.names - set(CONSTANTS))), []).append(term)
        self._cache: dict[tuple[object, ...], float] = {}

    def __call__(self, scope: Scope) -> float:
        """Raises ModelError at values that make the model invalid."""
        total, constants = 0.0, [scope.get(name) for name in CONSTANTS]
        for names, terms in self.groups.items():
            key = names, *(scope[name] for name in names), *constants
            if key not in self._cache:
                self._cache[key] = sum(float(term.finite_logs(scope).sum()) for term in terms)
            total += self._cache[key]
        return total

    def first_impossible(self, scope: Scope) -> int | None:
        """A sojourn whose likelihood is 0 at these values, if there is one."""
        for term in chain.from_iterable(self.groups.values()):
            with suppress(ModelError):
                if term.sojourns is not None and any(bad := term.finite_logs(scope) <= IMPOSSIBLE):
                    return int(term.sojourns[np.argmax(bad)])
        return None
