"""What Python users hand over: pandas and numpy objects, whole numbers as names, and graphs."""

import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import smp
from tests.helpers import alternating

STATUSES = {"working": "up", "broken": "failed"}
GENERATOR = pd.DataFrame([[-1, 1], [9, -9]], index=list(STATUSES), columns=list(STATUSES))


@pytest.mark.parametrize(
    ("matrix", "statuses"),
    [
        (GENERATOR.iloc[::-1, ::-1], STATUSES),
        (GENERATOR.iloc[:, ::-1], STATUSES),
        (GENERATOR.iloc[:, ::-1], ["up", "failed"]),
        (GENERATOR.iloc[::-1], pd.Series(STATUSES)),
        (GENERATOR.reset_index(drop=True), pd.Series(["up", "failed"])),
        (pd.DataFrame(GENERATOR.to_numpy()), STATUSES),
        (pd.DataFrame([[-9, 9], [1, -1]], index=[2, 1], columns=[2, 1]), {1: "up", 2: "failed"}),
    ],
)
def test_a_frame_is_read_by_its_labels(matrix, statuses):
    result = smp.solve(smp.Model.from_generator(matrix, statuses))
    assert (result.availability, result.mtsf) == pytest.approx((0.9, 1))


def test_labels_that_are_not_the_states_are_refused():
    with pytest.raises(smp.ModelError, match="labelled working, broken, but the states are a, b"):
        smp.Model.from_generator(GENERATOR, {"a": "up", "b": "failed"})


@pytest.mark.parametrize(
    "holding",
    [
        {1: "deterministic(3)", 2: "deterministic(1)"},
        {(1, 2): "deterministic(3)", "2": "deterministic(1)"},
        pd.Series({2: "deterministic(1)", 1: "deterministic(3)"}),
        pd.DataFrame({1: {2: "deterministic(1)"}, 2: {1: "deterministic(3)"}}),
        {0: "deterministic(3)", 1: "deterministic(1)"},
        np.array(["deterministic(3)", "deterministic(1)"]),
    ],
)
def test_holding_distributions_follow_whole_numbered_names(holding):
    model = smp.Model.from_embedded([[0, 1], [1, 0]], holding, {1: "up", 2: "failed"})
    assert smp.solve(model).availability == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("last", "availability"), [(1 - 0.9 - 0.1, 10 / 11), (2**-55, 10 / 11), (1e-17, 0)]
)
def test_a_remainder_in_a_matrix_is_zero_but_a_small_share_is_not(last, availability):
    matrix = [[0.9, 0.1, last], [1, 0, 0], [0, 0, 1]]
    model = smp.Model.from_embedded(matrix, "deterministic(1)", ["up", "failed", "failed"])
    assert smp.solve(model).availability == pytest.approx(availability)


def test_a_series_serves_as_a_mapping_and_a_column_as_a_list():
    model = smp.Model("Unit", pd.Series({"m": 1.0}), initial=pd.Series({0: 0.5, 1: 0.5}))
    model.add_state(0, "up", tags=7, label=0, position=np.array([0, 1]))
    model.add_state(1, "failed")
    model.add_transition(0, 1, clock="exponential(mean=m)", tags=[3], label=5)
    model.add_transition(1, 0, rate=1)
    values = pd.Series({"m": 6.0})
    assert smp.solve(model, values).mtsf == pytest.approx(3)
    assert smp.sensitivity(model, "mtsf", values).derivatives["m"] == pytest.approx(0.5)
    assert smp.derive(model, values).formulas["mtsf"] == 3
    assert smp.sweep(model, {"m": pd.DataFrame([2, 4])})["mtsf"] == pytest.approx([1, 2])
    assert smp.sweep(model, pd.DataFrame({"m": [2, 4]}), values)["mtsf"] == pytest.approx([1, 2])
    curves = smp.transient(model, pd.DataFrame([0, 6]), values, quantiles=np.array([0.6, 0.9]))
    assert curves.reliability == pytest.approx([0.5, 0.5 / np.e])
    assert curves.time_to_failure["quantiles"]["0.9"] == pytest.approx(6 * np.log(5), rel=1e-6)
    assert smp.draw(model) is not None


def test_no_seed_takes_a_fresh_one_and_reports_it():
    model = alternating("exponential(mean=4)", "deterministic(1)")
    one, other = (smp.simulate(model, seed=None, precision=0.05) for _ in range(2))
    assert one.simulation["seed"] != other.simulation["seed"]
    assert smp.simulate(model, seed=one.simulation["seed"], precision=0.05).measures == one.measures


@pytest.mark.parametrize("name", ["correlated-pm", "interval-reliability", "spare-unit"])
def test_the_flat_graph_goes_through_graphml_and_back(name):
    model, text = smp.load(name), io.BytesIO()
    nx.write_graphml(model.to_networkx(flat=True), text)
    back = smp.Model.from_networkx(nx.parse_graphml(text.getvalue()))
    assert back == model and smp.check(back).warnings == []


def test_no_attribute_of_a_graph_is_dropped_in_silence():
    def graph(**attributes):
        found = alternating("exponential(mean=4)", "deterministic(1)").to_networkx()
        found.add_edge("working", "broken", **attributes)
        return found

    with pytest.raises(smp.ModelError, match="'probabilty'; did you mean 'probability'"):
        smp.Model.from_networkx(graph(rate=1, probabilty=0.01))
    result = smp.solve(smp.Model.from_networkx(graph(Rate=0.25, color="red", owner="plant")))
    assert result.mtsf == pytest.approx(2)
    assert result.warnings == ["these attributes of the graph were ignored: owner"]
    misspelt = graph(rate=1)
    misspelt.graph["intial"] = "broken"
    with pytest.raises(smp.ModelError, match="did you mean 'initial'"):
        smp.Model.from_networkx(misspelt)
