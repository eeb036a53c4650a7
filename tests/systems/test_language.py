"""Gates, block diagrams and units that are models: how they are written, saved and refused."""

import json

import jsonschema
import networkx as nx
import pytest
import yaml

import smp
from smp.formats.schema import model_schema
from tests.helpers import model_of

PART = """\
parameters: {lam: 1, mu: 9*lam}
states: {sound: up, worn: up, out: failed}
transitions:
  - {from: sound, to: worn, rate: 2*lam}
  - {from: worn, to: out, rate: 2*lam}
  - {from: out, to: sound, rate: mu}
measures: {cost: 10*fraction(out)}
"""
COINS = "units: {a: {probability: 0.1}, b: {probability: 0.2}, c: {probability: 0.3}}\n"


def unavailability(model, **settings):
    return smp.solve(model, settings, measures="unavailability").unavailability


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("failed: a and b", 0.02),
        ("failed: a or not b", 1 - 0.9 * 0.2),
        ("failed: at_least(2, a, b, c)", 0.02 + 0.03 + 0.06 - 2 * 0.006),
        ("failed: top\ngates: {top: low or c, low: a and b}", 1 - 0.98 * 0.7),
        ("failed: '\"no feed\"'\ngates: {no feed: a and b}", 0.02),
        ("failed: g + h >= 2\ngates: {g: a, h: 5*working(b) - 5}", 0.02),
        ("blocks: {source: [a, b], a: c, b: c, c: sink}", 1 - 0.98 * 0.7),
        ("blocks: {source: g, g: sink}\ngates: {g: a and b}\nfailed: not connected or c", 0.314),
        ("parameters: {connected: 1}\nblocks: {source: a, a: sink}", 0.1),
    ],
)
def test_conditions(text, expected):
    assert unavailability(model_of(COINS + text)) == pytest.approx(expected, rel=1e-13)


def test_a_gate_or_a_unit_stands_for_a_set_of_states():
    model = model_of(COINS + "gates: {both: a and b}\nfailed: both or c")
    asked = {"fraction(both)": 0.02, "fraction(c)": 0.3, "fraction(a or c)": 0.37}
    asked |= {"fraction('a=1,b=0')": 0.18, "mean(50*both)": 1, "chance(both, within=1)": 0.02}
    assert smp.solve(model, measures=list(asked)).measures == pytest.approx(asked)


def test_an_undirected_graph_is_a_block_diagram_with_loops():
    graph = nx.relabel_nodes(nx.grid_2d_graph(3, 3), lambda node: "n{}{}".format(*node))
    names = list(graph)
    graph.add_edges_from([("source", "n00"), ("source", "n10"), ("n22", "sink")])
    model, expected = smp.Model(blocks=graph), 0.0
    for name in names:
        model.add_unit(name, probability=0.25)
    for pattern in range(2**9):
        failed = [name for k, name in enumerate(names) if pattern >> k & 1]
        if not nx.has_path(graph.subgraph(set(graph) - set(failed)), "source", "sink"):
            expected += 0.25 ** len(failed) * 0.75 ** (9 - len(failed))
    assert unavailability(model) == pytest.approx(expected, rel=1e-13)


@pytest.fixture
def plant(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "part.yaml").write_text(PART)
    (tmp_path / "parts" / "pair.yaml").write_text(
        "parameters: {k: 1}\nunits: {p: {model: part.yaml, count: 2, set: {mu: k}}}\n"
        "failed: working(p) == 0"
    )
    (tmp_path / "plant.yaml").write_text(
        "parameters: {r: 2}\nunits:\n  line: {model: parts/pair.yaml, set: {k: 2*r}}\n"
        "  disk: {model: post-repair}\n  relay: {probability: 0.5}\n"
        "failed: line and relay\nmeasures: {cost: line.p.cost, life: disk.mtsf}"
    )
    return smp.load(tmp_path / "plant.yaml")


def test_models_nest_with_their_parameters_and_measures(plant):
    result = smp.solve(plant, measures=["unavailability", "cost", "life"])
    assert result.unavailability == pytest.approx(0.5 * 0.2**2)
    assert result.measures["cost"] == pytest.approx(2)
    assert result.measures["life"] == smp.solve(smp.load("post-repair")).mtsf
    assert unavailability(plant, r=4.5) == pytest.approx(0.5 * 0.1**2)


@pytest.mark.parametrize("suffix", ["yaml", "json"])
def test_a_system_is_saved_as_one_file(plant, tmp_path_factory, suffix):
    smp.save(plant, path := tmp_path_factory.mktemp("elsewhere") / f"whole.{suffix}")
    assert unavailability(smp.load(path)) == pytest.approx(0.02)
    jsonschema.validate(
        (json.loads if suffix == "json" else yaml.safe_load)(path.read_text()), model_schema()
    )


def test_a_unit_holds_its_model_as_it_was():
    part, system = model_of(PART), smp.Model(failed="x")
    system.add_unit("x", model=part)
    part.parameters["mu"] = 1.0
    assert unavailability(system) == pytest.approx(0.1)


def test_nesting_has_a_limit_that_a_saved_file_can_reach(tmp_path):
    model = model_of(PART)
    for _ in range(19):
        inner, model = model, smp.Model(failed="x or y")
        model.add_unit("x", model=inner)
        model.add_unit("y", probability=0.01)
    smp.save(model, tmp_path / "deep.yaml")
    assert unavailability(smp.load(tmp_path / "deep.yaml")) == pytest.approx(1 - 0.9 * 0.99**19)
    with pytest.raises(smp.ModelError, match="nested 20 deep"):
        smp.Model().add_unit("x", model=model)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (
            "units: {x: {model: top.yaml}}\nfailed: x",
            r"other.yaml:1: .*top.yaml -> other.yaml -> top",
        ),
        (
            "units: {x: {model: lost.yaml}}\nfailed: x",
            r"other.yaml:1: .*lost.yaml: there is no such",
        ),
        (
            "states: {a: up}\ntransitions: [{from: a, to: b, rate: 1}]",
            r"other.yaml:2: .*no state 'b'",
        ),
        ("time_unit: years\n" + PART, r"top.yaml:3: .*by the year, and the system by the hour"),
    ],
)
def test_an_error_in_a_submodel_names_its_file(tmp_path, other, message):
    (tmp_path / "top.yaml").write_text("time_unit: h\nunits:\n  u: {model: other.yaml}\nfailed: u")
    (tmp_path / "other.yaml").write_text(other)
    with pytest.raises(smp.ModelError, match=message):
        smp.load(tmp_path / "top.yaml")


LIFE = "life: exponential(mean=5)"
INNER = "model: {parameters: {k: 1}, states: {on: up}}"


@pytest.mark.parametrize(
    ("unit", "rest", "message"),
    [
        (f"{LIFE}, count: 2", "failed: u", r"4: there are 2 units named 'u'.*working\(u\) < 1"),
        (f"{LIFE}, count: 2", "blocks: {source: u, u: sink}", "4: there are 2 units.*as a gate"),
        (LIFE, "failed: u\nparameters: {u: 1}", "4: .*both a unit and a parameter"),
        (LIFE, "failed: u < 1", r"4: failed: write working\(u\)"),
        (LIFE, "failed: g\ngates: {g: h or u, h: g}", "5: these gates are defined by each other"),
        (LIFE, "failed: a\ngates: {a: u}", "5: gate 'a': a unit has this name"),
        (LIFE, "failed: at_least(a, u)", "4: .*with the number k first"),
        (LIFE, "failed: not covered(a)", "4: .*no spare covers 'a'"),
        (LIFE, "failed: not connected", "4: .*it needs a block diagram"),
        (LIFE, "failed: count(u, on) < 1", "4: .*no state of a unit named 'on'"),
        (LIFE, "failed: u\nmeasures: {m: 2*u}", r"5: .*write fraction\(u\)"),
        (LIFE, "blocks: {source: a, a: u}", "4: no path leads from 'source' to 'sink'"),
        (LIFE, "blocks: {source: [a, u], a: sink}", "4: nothing follows block 'u'"),
        (LIFE, "blocks: {source: a, a: sink, u: sink}", "4: no path leads from 'source' to 'u'"),
        (LIFE, "blocks: {source: uu, uu: sink}", "4: .*no unit or gate 'uu'; did you mean 'u'"),
        (f"{LIFE}, backs_up: [u]", "failed: u", "3: .*cannot back itself up"),
        (f"{LIFE}, probability: 0.1", "failed: u", "3: unit 'u' needs exactly one of"),
        (f"{LIFE}, set: {{k: 2}}", "failed: u", "3: .*and this unit has none"),
        ("probability: 1.5", "failed: u", "3: .*between 0 and 1"),
        ("probability: 0.5, repair: deterministic(1)", "failed: u", "3: .*remove 'repair'"),
        (f"{INNER}, set: {{kk: 2}}", "failed: u", "3: .*no parameter 'kk'"),
        (f"{INNER}, fails_with: a", "failed: u", "3: .*remove 'fails_with'"),
        (INNER, "failed: u\nrest_when_failed: true", "3: .*cannot rest"),
        (INNER, "failed: u\nmeasures: {m: u.cost}", "5: .*no measure of 'u' named 'cost'"),
        (INNER, "failed: count(u, off) > 0", "3: .*no state or state tag 'off'"),
    ],
)
def test_refusals(unit, rest, message):
    with pytest.raises(smp.ModelError, match=f"model.yaml:{message}"):
        model_of(f"units:\n  a: {{probability: 0.1}}\n  u: {{{unit}}}\n{rest}")


def test_parts_that_nothing_reads_are_warned_of():
    model = model_of(COINS + "gates: {used: a, idle: a and b}\nfailed: used")
    assert [warning.split(": ")[1] for warning in smp.check(model).warnings] == [
        "gate 'idle' is never used",
        "unit 'b' is in no condition, so it has no effect",
        "unit 'c' is in no condition, so it has no effect",
    ]
