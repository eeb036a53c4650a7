"""The ages at which a formula leaps are found, however close together they lie."""

import math

import pytest

import smp
from tests.helpers import model_of


@pytest.mark.parametrize(
    "window",
    [
        "abs(age(s) - 10.05) < 0.01",
        "(age(s) - 10.05)^2 < 0.0001",
        "max(0, min(age(s) - 10.03, 10.07 - age(s))) > 0.01",
    ],
)
def test_a_narrow_window_of_risk_counts(window):
    model = model_of(f"""\
        clocks: {{s: stopwatch, end: deterministic(20)}}
        states: {{a: up, b: failed}}
        transitions:
          - {{from: a, to: b, rate: "50 if {window} else 0"}}
          - {{from: a, to: a, clock: end, restart: [s]}}
          - {{from: b, to: a, rate: 1, restart: [s]}}
    """)
    hit = -math.expm1(-1)
    mean_round = 10.04 + hit / 50 + (1 - hit) * 9.94
    found = smp.solve(model, method="supplementary-variables")
    assert found.mtsf == pytest.approx(mean_round / hit, rel=1e-8)
