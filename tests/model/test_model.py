import pickle

import networkx
import numpy as np
import pytest
from scipy import sparse

import smp
from tests.helpers import alternating, model_of, race

GENERATOR = np.array([[-0.1, 0.1, 0], [2, -2.3, 0.3], [0, 1, -1]])
STATUSES = {"two": "up", "one": "up", "none": "failed"}

TOO_LARGE = "gas-plant", "safety-function"  # to be listed as one graph


@pytest.mark.parametrize(
    "name",
    [name for name in smp.bundled_models() if not (smp.load(name).rules or name in TOO_LARGE)],
)
def test_networkx_round_trip(name):
    model = smp.load(name)
    if model.submodels:
        with pytest.raises(smp.ModelError, match="which the graph of the system lacks"):
            model.to_networkx()
        model.measures = {}
    graph = model.to_networkx()
    assert isinstance(graph, networkx.MultiDiGraph)
    back = smp.Model.from_networkx(graph)
    if model.units:  # they come out as their graph
        assert smp.check(back).state_count == smp.check(model).state_count
    else:
        assert back == model


def test_a_rule_model_as_a_graph_has_the_same_measures():
    model = smp.load("k-out-of-n")
    listed = smp.Model.from_networkx(model.to_networkx())
    assert smp.solve(listed).measures == pytest.approx(smp.solve(model).measures, rel=1e-12)


def test_a_plain_digraph():
    graph = networkx.DiGraph([(0, 1, {"rate": 1}), (1, 0, {"rate": 3})])
    with pytest.raises(smp.ModelError, match="needs the attribute status"):
        smp.Model.from_networkx(graph)
    networkx.set_node_attributes(graph, {0: "up", 1: "failed"}, "status")
    assert smp.solve(smp.Model.from_networkx(graph)).availability == pytest.approx(0.75)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, np.ndarray.tolist])
def test_from_matrices(form):
    weights = np.array([1, 0.05, 0.015])  # by detailed balance
    markov = smp.Model.from_generator(form(GENERATOR), STATUSES)
    jumps = GENERATOR / -np.diag(GENERATOR)[:, None] + np.eye(3)
    holding = [smp.Deterministic(-1 / rate) for rate in np.diag(GENERATOR)]
    for model in (markov, smp.Model.from_embedded(form(jumps), holding, STATUSES)):
        assert smp.solve(model).unavailability == pytest.approx(
            weights[2] / weights.sum(), rel=1e-12
        )


def test_a_transposed_generator_is_refused():
    with pytest.raises(smp.ModelError, match="transposed"):
        smp.Model.from_generator(GENERATOR.T, STATUSES)


def test_changes_after_a_solve_are_seen():
    model = alternating("exponential(mean=m)", "deterministic(1)")
    model.add_parameter("m", 3)
    assert smp.solve(model).availability == pytest.approx(0.75)
    model.parameters["m"] = 9
    assert smp.solve(model).availability == pytest.approx(0.9)
    assert smp.solve(model, {"m": "2*2"}).availability == pytest.approx(0.8)


def test_models_and_results_pickle():
    result = smp.solve(smp.load("two-servers"))
    copy = pickle.loads(pickle.dumps(result))
    assert copy.to_dict() == result.to_dict() and copy.model == result.model


def test_warnings():
    model = model_of("""\
        parameters: {idle: 1}
        clocks: {spare: deterministic(1)}
        states: {a: up, end: failed, island: up}
        transitions: [{from: a, to: end, rate: 1}, {from: island, to: a, rate: 1}]
    """)
    for warnings in (smp.check(model).warnings, smp.solve(model).warnings):
        text = "\n".join(warnings)
        for words in (
            "'island' cannot be reached",
            "'end' is a dead end",
            ":2: clock 'spare'",
            ":1: parameter 'idle'",
        ):
            assert words in text


@pytest.mark.parametrize(
    ("transitions", "words"),
    [
        (
            "{from: a, to: b, clock: deterministic(1), probability: 0.5}",
            "clock: NAME.*holding: deterministic",
        ),
        ("{from: a, to: b, rate: 1}, {from: a, to: b}", "mixes the kernel form"),
        ("{from: a, to: b, rate: 1, clock: c}", "both rate and clock"),
        ("{from: a, to: b}, {from: b, to: a}", "a, b for ever with no time"),
        (
            "{from: a, to: b, clock: exponential(mean=last(c))}, {from: b, to: a, clock: c}",
            "before 'c' has ever fired",
        ),
        ("{from: a, to: b, rate: -1}", "rate is -1"),
        ("{from: a, to: b, rate: 1/0}", "rate is inf"),
    ],
)
def test_refused_transitions(transitions, words):
    with pytest.raises(smp.ModelError, match=words):
        smp.solve(
            model_of(
                f"clocks: {{c: deterministic(1)}}\nstates: {{a: up, b: failed}}\ntransitions: "
                f"[{transitions}]"
            )
        )


@pytest.mark.parametrize("solver", [smp.check, smp.solve, smp.simulate])
def test_a_tie_is_refused_even_through_rounding(solver):
    with pytest.raises(smp.ModelError, match=r"'(first|second)' and '(first|second)'.*priority"):
        solver(race("deterministic(0.1 + 0.2)", "deterministic(0.3)"))


def test_circular_definitions():
    with pytest.raises(smp.ModelError, match="defined by each other"):
        smp.solve(smp.load("post-repair"), {"a": "b", "b": "a"})
