"""Logs of a system's groups, whose estimates have closed forms."""

import pytest

import smp
from tests.helpers import model_of

SYSTEM = """
    parameters: {lam: 1, mu: 1, p: 0.5}
    units:
      pump: {life: exponential(rate=lam), repair: exponential(rate=mu), count: 40}
      relay: {probability: p}
      valve:
        set: {rate: 2*lam}
        model:
          parameters: {rate: 7}
          states: {free: up, stuck: failed}
          transitions: [{from: free, to: stuck, rate: rate}]
    failed: working(pump) < 30 or relay or valve
"""
ROWS = [
    ("pump 1", 0, "working"), ("pump 1", 4, "failed"), ("pump 1", 6, "up"), ("pump 1", 10, "up"),
    ("Pump-2", 0, "pump=1"), ("Pump-2", 2, "pump=1"),
    ("valve[1]", 0, "free"), ("valve[1]", 3, "stuck"),
    *((f"relay{k}", t, "failed" if k == 0 else "working") for k in range(4) for t in (0, 1)),
]  # fmt: skip


def log_of(rows):
    return dict(zip(("unit", "time", "state"), zip(*rows)))


def test_groups_share_their_parameters():
    result = smp.fit(model_of(SYSTEM), log_of(ROWS), "lam,mu,p", measures=[])
    assert result.parameters == pytest.approx(
        {"lam": 2 / (10 + 2 * 3), "mu": 1 / 2, "p": 1 / 4}, rel=1e-4
    )


def test_a_unit_of_the_log_must_name_its_group():
    with pytest.raises(smp.ModelError, match="unit 'pump_fan': name it after one of pump, "):
        smp.fit(
            model_of(SYSTEM), log_of([*ROWS, ("pump_fan", 0, "up"), ("pump_fan", 1, "up")]), "lam"
        )


def test_a_simulated_log_of_a_system_is_fitted_back():
    model = smp.load("cooling-system")
    log = smp.simulate_log(model, {"pump_life": 2000}, units=10, until=50_000)
    low, high = smp.fit(model, log, "pump_life", measures=[]).intervals["pump_life"]
    assert 1700 < low < 2000 < high < 2600
