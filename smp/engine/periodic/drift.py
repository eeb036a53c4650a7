"""Two periods with no short common multiple, replaced by nearby ones that have one.

Such periods drift through every relative phase (Weyl's equidistribution theorem). Periods in the
ratio n/q, with q prime, meet q evenly spaced phases, which is a quadrature rule for that average.
The average is smooth in the periods, so it is interpolated between the ratios on either side. The
same is done with a smaller q, and the difference estimates the error. Periods that are very near a
simple ratio drift slowly, so an answer about a limited time is also checked against that ratio.
"""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction
from itertools import count
from typing import NamedTuple

from smp.distributions.families.deterministic import DeterministicDistribution
from smp.engine.periodic.schedule import MOST_TICKS
from smp.errors import NotExactError, listing
from smp.statespace.graph import Chain
from smp.statespace.periodicity import common_period, periodic_clocks

_PRIMES = (3, 7, 13, 29, 59, 127, 251)  # each about twice the last
_USUAL_TICKS = 800  # in the longest cycle, unless the fewest phases need more


class Variant(NamedTuple):
    chain: Chain
    fine: float  # its weight in the answer
    rough: float  # its weight in the answer that checks it
    locked: float = 0.0  # 1 for the nearest simple ratio


def _firings(periods: dict[int, float]) -> float:
    common = common_period(periods.values())
    return sum(common / period for period in periods.values())


def _scaled(chain: Chain, periods: dict[int, float], factor: float) -> Chain:
    distributions = list(chain.distributions)
    for clock, period in periods.items():
        distributions[clock] = DeterministicDistribution(shift=factor * period)
    ages = {
        clock: age * (factor if clock in periods else 1) for clock, age in chain.first_ages.items()
    }
    return replace(chain, distributions=distributions, first_ages=ages)


def variants_of(chain: Chain) -> list[Variant]:
    """The chain itself, if its periods have a short common multiple."""
    periods, families = periodic_clocks(chain), list[dict[int, float]]()
    for clock, period in sorted(periods.items(), key=lambda pair: pair[1]):
        related = (own for own in families if _firings({**own, clock: period}) < MOST_TICKS / 2)
        if (family := next(related, None)) is None:
            families.append(family := {})
        family[clock] = period
    if len(families) < 2:
        return [Variant(chain, 1.0, 1.0)]
    (short, scaled), *_, (long, _) = sorted(
        ((common_period(own.values()), own) for own in families), key=lambda pair: pair[0]
    )
    firings = sum(long / period for period in periods.values())
    if len(families) > 2 or _PRIMES[1] * firings > MOST_TICKS / 2:
        named = listing(dict.fromkeys(f"{period:.10g}" for period in periods.values()))
        raise NotExactError(f"the periods {named} have no short common multiple")
    primes = [q for q in _PRIMES if q <= _PRIMES[1] or q * firings <= _USUAL_TICKS]
    variants = []
    for q in primes[-2:]:
        exact = q * long / short
        low, high = (
            next(n for n in count(math.floor(exact) + (step > 0), step) if n % q)
            for step in (-1, 1)
        )
        # The weights are linear in the period, and so in 1/n.
        above = (1 / low - 1 / exact) / (1 / low - 1 / high)
        for n, weight in ((low, 1 - above), (high, above)):
            weights = (weight, 0.0) if q == primes[-1] else (0.0, weight)
            variants.append(Variant(_scaled(chain, scaled, exact / n), *weights))
    nearest = Fraction(long / short).limit_denominator(primes[-1])
    return [*variants, Variant(_scaled(chain, scaled, long / short / nearest), 0.0, 0.0, 1.0)]
