import itertools
import shutil
from xml.etree import ElementTree

import numpy as np
import pygraphviz
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.transforms import Bbox

import smp
from smp.figures.diagrams.sketch import DiagramOptions, sketch_of
from tests import ageing_models, large_models
from tests.helpers import model_of, pdflatex

ODD = ['a<b & "c"', "x_1 %d", "$5 or $6", r"back\slash \N", "{a}#[b]|~^`", "Überhitzt"]


def outlines(ax):
    """What was really painted, by id, in the drawing's own units."""
    patches = (child for child in ax.get_children() if child.get_gid())
    return {
        patch.get_gid(): patch.get_patch_transform().transform_path(patch.get_path())
        for patch in patches
    }


def points_on(curve):
    (segment, _), *_ = list(curve.iter_bezier())[1:]
    return segment(np.linspace(0, 1, 200))


def assert_tidy(model, **options):
    drawn = outlines(smp.draw(model, **options))

    def named(kind):
        return {
            tuple(map(int, name.split("-")[1:])): path
            for name, path in drawn.items()
            if name.split("-")[0] == kind
        }

    states, arrows = (
        named("state"),
        {key: points_on(curve) for key, curve in named("arrow").items()},
    )
    labels = {
        key: Bbox([path.vertices.min(axis=0), path.vertices.max(axis=0)])
        for key, path in named("label").items()
    }
    edges = sketch_of(model, None, DiagramOptions(**options)).edges
    assert len(arrows) == len({key[0] for key in labels}) == len(edges)
    for (one, box), (other, other_box) in itertools.combinations(labels.items(), 2):
        assert one[0] == other[0] or not box.overlaps(other_box), (one, other)
    for (state,), outline in states.items():
        shape = Path(outline.to_polygons()[0])
        assert not any(shape.intersects_bbox(box) for box in labels.values())
        for (edge,), points in arrows.items():
            own = state in edges[edge][:2]
            assert not shape.contains_points(points[10:-10] if own else points).any(), (state, edge)
        for key, letters in named("name").items():
            assert (
                key[0] != state
                or shape.contains_points(letters.vertices[letters.codes != Path.CLOSEPOLY]).all()
            )
    for one, other in itertools.combinations(states.values(), 2):
        assert not one.get_extents().overlaps(other.get_extents())
    for one, other in itertools.combinations(arrows.values(), 2):
        assert np.hypot(*(one[100] - other).T).min() > 3 or np.hypot(*(one[50] - other).T).min() > 1


@pytest.mark.parametrize("name", [n for n in smp.bundled_models() if not smp.load(n).is_system])
def test_bundled_diagrams_are_tidy(name):
    model = smp.load(name)
    if name == "disk-array":
        model.parameters |= {"disks": "3", "parity": "1"}
    assert_tidy(model)


@pytest.mark.parametrize(
    "options", [{"numbers": True}, {"shade": True}, {"embedded": True}, {"around": "S4"}]
)
def test_options_are_tidy(options):
    assert_tidy(smp.load("correlated-pm-marginal"), **options)


def random_graph(seed):
    rng = np.random.default_rng(seed)
    size = [2, 3, 5, 8, 12, 18, 25][seed % 7]
    model = smp.Model(parameters={"alpha1": 1, "lambda": 1, "r": 0.5})
    for state in range(size):
        name = f"S{state}" if rng.random() < 0.7 else f"a rather long state name {state}"
        model.add_state(name, rng.choice(["up", "down", "failed"]))
    names = list(model.states)
    pairs = [(n, rng.integers(n)) for n in range(1, size)] + rng.integers(
        size, size=(size + 4, 2)
    ).tolist()
    for source, target in pairs:
        model.add_transition(
            names[source], names[target], rate=rng.choice(["alpha1", "lambda*(1 - r)", "0.25"])
        )
    return model


@pytest.mark.parametrize("seed", range(14))
def test_random_graphs_are_tidy(seed):
    assert_tidy(random_graph(seed))


def labels_of(name, **options):
    return [
        " ".join(line.plain for line in edge.lines)
        for edge in sketch_of(smp.load(name), None, DiagramOptions(**options)).edges
    ]


def test_labels():
    assert labels_of("correlated-pm-marginal")[:2] == ["λ(1−r)", "α₁"]
    assert labels_of("correlated-pm-marginal", numbers=True)[:2] == ["0.56", "0.02"]
    assert labels_of("post-repair")[2] == "(1−p)α"
    assert labels_of("post-repair", embedded=True)[4] == "p_24 = 0.7"


def test_positions_pin_states_and_pictures_repeat(tmp_path):
    model = smp.Model()
    for name, position in {"a": (0, 0), "b": (3, 0), "c": (0, 1), "free": None}.items():
        model.add_state(name, position=position)
        model.add_transition("a", name, rate=1)
    a, b, c = (
        outlines(smp.draw(model))[f"state-{n}"].get_extents().get_points().mean(axis=0)
        for n in range(3)
    )
    assert (b - a) / (c - a)[1] == pytest.approx([3, 0], abs=1e-6) and c[0] == pytest.approx(a[0])
    for suffix in ("svg", "pdf", "png"):
        for copy in "ab":
            smp.draw(random_graph(3), path=tmp_path / f"{copy}.{suffix}")
        assert (tmp_path / f"a.{suffix}").read_bytes() == (tmp_path / f"b.{suffix}").read_bytes()


@pytest.fixture(scope="module")
def odd_files(tmp_path_factory):
    folder, model = tmp_path_factory.mktemp("odd"), smp.Model()
    for name in ODD:
        model.add_state(name)
    for source, target, label in zip(
        ODD, ODD[1:], [r"$\input{x}$", r"$\frac{a$", "50% & more", r"$\alpha_1$ <b>", None]
    ):
        model.add_transition(source, target, rate=1, label=label)
    for suffix in ("svg", "dot", "tex", "mmd"):
        smp.draw(model, path=folder / f"odd.{suffix}")
    return folder


def test_names_stay_text_in_svg_dot_and_mermaid(odd_files):
    assert set(ODD) <= {element.text for element in ElementTree.parse(odd_files / "odd.svg").iter()}
    graph = pygraphviz.AGraph(str(odd_files / "odd.dot"))
    shown = "".join(ElementTree.fromstring(graph.draw(format="svg", prog="dot")).itertext())
    assert all(word in shown for name in ODD for word in name.split())
    mermaid = (odd_files / "odd.mmd").read_text()
    assert "a#60;b #38; #34;c#34;" in mermaid and "<b>" not in mermaid and "\\" not in mermaid


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_tikz_compiles_and_obeys_no_name(odd_files):
    assert r"\input" not in (odd_files / "odd.tex").read_text()
    done = pdflatex(odd_files / "odd.tex")
    assert done.returncode == 0 and "(1 page" in done.stdout, done.stdout[-1500:]


def test_a_large_graph_is_refused_with_the_way_out():
    with pytest.raises(smp.ModelError, match="--around STATE --depth N"):
        smp.draw(large_models.crew(20))
    sketch = sketch_of(large_models.line(1000, 0.5), None, DiagramOptions(around="x=500", depth=2))
    assert [vertex.name for vertex in sketch.vertices] == [f"x={n}" for n in range(498, 503)]


def test_notebooks_and_given_axes():
    assert (
        "<svg" in smp.load("proof-test")._repr_svg_() and large_models.crew(20)._repr_svg_() is None
    )
    ax = Figure().add_subplot()
    assert smp.draw(smp.load("proof-test"), ax) is ax and "state-2" in outlines(ax)


@pytest.mark.parametrize("suffix", [".dot", ".mmd"])
@pytest.mark.parametrize(
    ("transition", "shown"),
    [
        ({"label": r"$\frac{\lambda}{1-p}$"}, "λ/(1-p)"),
        ({"label": r"$\frac{1}{2}\mu \cdot k$"}, "(1/2)μ·k"),
        ({"label": r"$2\times\sqrt{a+b} \leq \bar{x}_1$"}, "2×√(a+b) ≤x̄₁"),
        ({"label": r"$e^{-\mu t} \log x$"}, "e^(-μt) log x"),
        ({"rate": "lambda_c*p"}, "c·p"),
        ({"rate": "p^2*p"}, "p^2·p"),
    ],
)
def test_text_formats_keep_every_operator(transition, shown, suffix, tmp_path):
    model = smp.Model("Loop", {"lambda_c": 1, "p": 0.5})
    model.add_state("only")
    model.add_transition("only", "only", **{"rate": 1} | transition)
    smp.draw(model, path=tmp_path / f"loop{suffix}")
    assert shown in (tmp_path / f"loop{suffix}").read_text("utf-8")


def test_a_diagram_shows_where_an_age_is_kept_scaled_or_paused():
    def words(model):
        sketch = sketch_of(model, None, DiagramOptions())
        return {line.plain for part in (*sketch.vertices, *sketch.edges) for line in part.lines}

    assert "age kept" in words(smp.load("minimal-repair"))
    assert {"age × q", "(life paused)"} <= words(smp.load("virtual-age"))
    assert "speed 0.25" in words(ageing_models.two_loads()[0])
    with pytest.raises(smp.ModelError, match="no embedded chain"):
        smp.draw(smp.load("virtual-age"), embedded=True)


def test_a_dense_graph_merges_parallel_arrows_and_draws_a_reset_once():
    model = model_of("""
        parameters: {hidden: 1e-6, seen: 5e-6, beta: 0.05, mu: 0.125}
        clocks: {test: {every: 8760}}
        variables: {u: {max: 3}, d: {max: 3}}
        failed: u + d >= 2
        rules:
          - {when: u + d < 3, rate: (3-u-d)*hidden, set: {u: u+1}}
          - {when: u + d < 3, rate: (3-u-d)*seen, set: {d: d+1}}
          - {when: u + d < 3, rate: beta*hidden, set: {u: 3-d}}
          - {when: u + d < 3, rate: beta*seen, set: {d: 3-u}}
          - {when: d > 0, rate: mu, set: {d: d-1}}
          - {when: u + d > 0, clock: test, set: {u: 0, d: 0}}
    """)
    edges = sketch_of(model, None, DiagramOptions()).edges
    assert len({(edge.source, edge.target) for edge in edges}) == len(edges)
    # Four arrows from each of 3 up states, two from each of 3 with one unit left, and 6 repairs.
    assert len(edges) == 4 * 3 + 2 * 3 + 6 + 1
    assert sum("test" in line.plain for edge in edges for line in edge.lines) == 1


def test_a_start_that_never_recurs_has_a_hollow_dot():
    vertices = sketch_of(smp.load("hot-standby"), None, DiagramOptions()).vertices
    assert [vertex.initial for vertex in vertices if vertex.dot == ["◦"]] == [True]
    assert sum(vertex.dot == ["•"] for vertex in vertices) == 2
