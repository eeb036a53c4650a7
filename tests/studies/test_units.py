"""Importance, and the numbers of units and crews as decisions."""

import pytest

import smp
from tests.helpers import model_of, run

TWO_OF_THREE = """\
    units:
      pump: {count: 3, life: exponential(mean=90), repair: exponential(mean=10)}
      valve: {life: exponential(mean=95), repair: exponential(mean=5)}
    failed: working(pump) < 2 or working(valve) < 1
"""


@pytest.mark.parametrize(
    ("options", "rtol"), [({}, 1e-9), ({"method": "simulation", "max_states": 1}, 0.06)]
)
def test_importance_of_independent_units(options, rtol):
    pumps = 0.9**3 + 3 * 0.9**2 * 0.1
    birnbaum, out = {"pump": 2 * 0.9 * 0.1 * 0.95, "valve": pumps}, {"pump": 0.1, "valve": 0.05}
    found = smp.sensitivity(model_of(TWO_OF_THREE), "availability", precision=0.01, **options)
    for kind, truth in birnbaum.items():
        assert found.importance[kind]["birnbaum"] == pytest.approx(truth, rel=rtol)
        share = truth * out[kind] / (1 - 0.95 * pumps)
        assert found.importance[kind]["criticality"] == pytest.approx(share, rel=rtol)
    assert "Birnbaum" in repr(found) and "importance" in found.to_dict()


def test_the_report_has_the_importances(tmp_path):
    assert run("report", "pump-station", "-o", tmp_path / "page.html")[0] == 0
    assert "Birnbaum" in (tmp_path / "page.html").read_text()


def test_counts_are_whole_without_being_asked():
    model = model_of("""\
        parameters: {n: 1, men: 1}
        units: {fan: {count: n, life: exponential(rate=1), repair: exponential(rate=4), crew: c}}
        crews: {c: men}
        failed: working(fan) < 1
        measures: {cost: n + 2*men + 100*unavailability}
    """)

    def cost(n, men):
        weights = [1.0]
        for broken in range(n):
            weights.append(weights[-1] * (n - broken) / 4 / min(broken + 1, men))
        return n + 2 * men + 100 * weights[-1] / sum(weights)

    truth = min(((n, men) for n in range(1, 8) for men in (1, 2, 3)), key=lambda at: cost(*at))
    best = smp.optimize(model, minimize="cost", vary={"n": (1, 7), "men": (1, 3)})
    assert (best.parameters["n"], best.parameters["men"]) == truth
    assert best.measures["cost"] == pytest.approx(cost(*truth), rel=1e-9)
