"""The five papers. paper_values.json was derived for each system alone, from the paper's own
equations with the slips of docs/papers.md mended, and never from this engine.
"""

import json
from pathlib import Path

import pytest

import smp
from tests.by_hand import general_spare_unit, spare_unit_by_hand
from tests.helpers import run_json

CASES = json.loads(Path(__file__).with_name("paper_values.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: " ".join(case["arguments"]))
def test_independently_derived_values(case):
    result = run_json(*case["arguments"])
    assert result["method"] != "simulation"
    for path, expected in case["expect"].items():
        value = result
        for key in path.split("/"):
            value = value[key]
        if not isinstance(expected, str):
            expected = pytest.approx(expected, rel=case["rtol"], abs=case["atol"])
        assert value == expected, path


@pytest.mark.parametrize(
    ("lambda_c", "mu_r", "mu_p", "share", "up_time", "without_recall"),
    [
        (0.9442, 1, 10, 0.5144, 1.2284, 0.6667),
        (1.7013, 1, 15, 0.3702, 1.0106, 0.6667),
        (0.7059, 2, 20, 0.5862, 1.9386, 0.8571),
        (1.2452, 2, 25, 0.4454, 1.5835, 0.8571),
    ],
)
def test_spare_unit_table_2_as_printed(lambda_c, mu_r, mu_p, share, up_time, without_recall):
    model, values = smp.load("spare-unit"), {"lambda_c": lambda_c, "mu_r": mu_r, "mu_p": mu_p}
    result = smp.solve(model, values)
    assert result.measures["failure_share"] == pytest.approx(share, abs=5e-5)
    assert result.mean_up_time == pytest.approx(up_time, abs=1.5e-4)
    assert smp.solve(model, {**values, "lambda_c": 0}).availability == pytest.approx(
        without_recall, abs=5e-5
    )


def test_post_repair_printed_values_belong_to_another_failure_rate():
    measures = smp.solve(smp.load("post-repair"), {"lambda": 0.005}).measures
    assert (round(measures["visits"], 6), round(measures["inspecting"], 6)) == (0.004865, 0.000243)


@pytest.mark.parametrize(("n", "printed"), [(2, 15), (3, 10), (4, 8), (5, 7)])
def test_discrete_optima_as_printed(n, printed):
    model = smp.load("interval-reliability-discrete")
    best = smp.optimize(model, {"n": n}, maximize="limiting", vary={"n0": (4, 18)}, integer="n0")
    assert best.parameters == {"n0": printed}


def test_discrete_values_as_printed():
    model = smp.load("interval-reliability-discrete")
    assert round(smp.solve(model).measures["limiting"], 3) == 0.473
    assert int(1000 * smp.solve(model, {"n0": "inf"}).measures["limiting"]) == 458


@pytest.mark.parametrize("values", [{}, {"shape": 1.3, "sigma": 1.1, "pm_high": 4.0}])
def test_spare_unit_with_four_general_distributions(values):
    result = smp.solve(general_spare_unit(), values)
    assert (result.availability, result.mtsf) == pytest.approx(
        spare_unit_by_hand(**values), rel=1e-9
    )


@pytest.mark.parametrize("name", smp.bundled_models())
def test_bundled_models_are_described_and_clean(name):
    model = smp.load(name)
    assert model.name and model.description
    assert smp.check(model).warnings == []
