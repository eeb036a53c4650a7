"""How often 95% intervals hold the truth: python -m tests.benchmarks.coverage [SEEDS]"""

import sys

import numpy as np

import smp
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
}


def coverage(case, seeds):
    """For each measure, the share of seeds whose interval holds the true value."""
    text, truths = CASES[case]
    model = model_of(text)
    runs = [
        smp.simulate(model, seed=seed, precision=0.05, budget=3e6, jobs=1) for seed in range(seeds)
    ]
    return {
        name: float(np.mean([abs(run.measures[name] - truth) <= run.errors[name] for run in runs]))
        for name, truth in truths.items()
    }


if __name__ == "__main__":
    for case in CASES:
        print(case, coverage(case, [*map(int, sys.argv[1:]), 120][0]), flush=True)
