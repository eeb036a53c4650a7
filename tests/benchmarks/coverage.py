"""How often 95% intervals hold the truth, and how wide they are relative to the spread over seeds.

python -m tests.benchmarks.coverage [rare] [SEEDS]
"""

import sys

import numpy as np

import smp
from tests import reliable_models as reliable
from tests.helpers import TWO_FATES, model_of

SLOW_START = """\
    states: {new: down, a: up, b: failed}
    transitions:
      - {from: new, to: new, rate: 1}
      - {from: new, to: a, rate: 0.01}
      - {from: a, to: b, clock: 'weibull(shape=2, scale=2/sqrt(pi))'}
      - {from: b, to: a, rate: 1}
"""
# The start is a state of the closed class, but one that it stays in for long and seldom sees again.
BIASED_START = SLOW_START + "      - {from: b, to: new, rate: 0.002}\n"
CASES = {
    "slow start": (SLOW_START, {"availability": 0.5, "mtsf": 101}),
    "biased start": (BIASED_START, {"availability": 1.002 / 2.202}),
    "two closed classes": (TWO_FATES, {"availability": 0.675}),
    "five in series": reliable.five_in_series(),
    "three pairs": reliable.three_pairs(),
}


# The model and its true measures, and the most states to list.
RARE = {
    "six wearing disks": (*reliable.wearing_disks(), 1000),
    "the same, not listed": (*reliable.wearing_disks(), 1),
    "four in parallel, fixed repair": (*reliable.four_in_parallel(1e-6), 1000),
    "cold pair, lognormal repair": (*reliable.cold_pair(1e-7, "lognormal(mu=-0.5, sigma=1)"), 1),
    "twelve independent units": (*reliable.independent(12, 9, scale=2e5), 1),
}


def _covered(runs, truths):
    return {
        name: float(np.mean([abs(run.measures[name] - truth) <= run.errors[name] for run in runs]))
        for name, truth in truths.items()
    }


def width(runs, name):
    """The mean half-width over the one that the spread between the runs calls for."""
    spread = np.std([run.measures[name] for run in runs], ddof=1)
    return float(np.mean([run.errors[name] for run in runs]) / (1.96 * spread))


def coverage(case, seeds, **options):
    """For each measure, the fraction of seeds whose interval holds the truth; then its width."""
    text, truths = CASES[case]
    model = model_of(text)
    effort = {"precision": 0.05, "budget": 3e6, "jobs": 1} | options
    runs = [smp.simulate(model, seed=seed, **effort) for seed in range(seeds)]
    return _covered(runs, truths), {name: width(runs, name) for name in truths}


def rare_coverage(case, seeds):
    model, truths, most = RARE[case]
    effort = {"precision": 0.1, "max_states": most, "jobs": 1}
    runs = [smp.simulate(model, seed=seed, **effort) for seed in range(seeds)]
    return _covered(runs, truths) | {"warned": sum(bool(run.warnings) for run in runs)}


def mission_coverage(seeds):
    model, truth = reliable.never_mended(100)
    effort = {"method": "simulation", "precision": 0.1, "jobs": 1}
    runs = [smp.transient(model, [100], seed=seed, **effort) for seed in range(seeds)]
    return np.mean([abs(r.unreliability - truth) <= r.errors["unreliability"] for r in runs])


if __name__ == "__main__":
    seeds = [*map(int, filter(str.isdigit, sys.argv)), 200][0]
    cases, measured = (RARE, rare_coverage) if "rare" in sys.argv else (CASES, coverage)
    for case in cases:
        print(case, measured(case, seeds), flush=True)
    if "rare" in sys.argv:
        print("four wearing units, never repaired: unreliability", mission_coverage(seeds))
