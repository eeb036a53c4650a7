"""Open-PSA files, against the standard's formulas, against enumeration, and against SCRAM."""

import itertools
import math
import re
import shutil
import subprocess
import warnings

import pytest

import smp
from tests.helpers import model_of, run

TIME = "<system-mission-time/>"
A, B, C = (f'<basic-event name="{name}"/>' for name in "abc")
CHANCES = {"a": 0.1, "b": 0.25, "c": 0.4}


def floats(*values):
    return "".join(f'<float value="{value}"/>' for value in values)


def define(kind, name, body):
    return f'<define-{kind} name="{name}">{body}</define-{kind}>'


def tree(formula=A, *more, **events):
    """A file whose top gate is on line 3, with `more` from line 4 on, and then the events."""
    bodies = {name: floats(chance) for name, chance in CHANCES.items()} | events
    data = (define("basic-event", name, body) for name, body in bodies.items() if body is not None)
    lines = ["<opsa-mef>", '<define-fault-tree name="plant">', define("gate", "top", formula)]
    return "\n".join([*lines, *more, *data, "</define-fault-tree>", "</opsa-mef>"])


def group(total, model="beta-factor", level=2):
    return (
        f'<define-CCF-group name="pumps" model="{model}"><members>{A}{B}</members>'
        f'<distribution>{total}</distribution><factor level="{level}">{floats(0.2)}</factor>'
        "</define-CCF-group>"
    )


@pytest.fixture
def load(tmp_path):
    def loaded(text, encoding="utf-8", /, **options):
        (path := tmp_path / "tree.xml").write_bytes(text.encode(encoding))
        return smp.load(path, **options)

    return loaded


def chance(model, at=None, **values):
    model.measures = {"top": "fraction(failed)" if at is None else f"fraction(failed, at={at})"}
    return smp.solve(model, values, measures=["top"]).measures["top"]


def saved(model, path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        smp.save(model, path)
    return smp.load(path), "\n".join(str(warning.message) for warning in caught)


def by_scram(path, time):
    options = f"--bdd --probability true --ccf true --mission-time {time}".split()
    report = subprocess.run(["scram", *options, path], capture_output=True, text=True, check=True)
    return float(re.search(r'<sum-of-products[^>]*probability="([^"]*)"', report.stdout)[1])


CONNECTIVES = {
    f"<and>{A}<or>{B}{C}</or></and>": lambda a, b, c: a and (b or c),
    f"<not>{A}</not>": lambda a, b, c: not a,
    f"<nand>{A}{B}{C}</nand>": lambda a, b, c: not (a and b and c),
    f"<nor>{A}{B}{C}</nor>": lambda a, b, c: not (a or b or c),
    f"<xor>{A}{B}{C}</xor>": lambda a, b, c: a ^ b ^ c,
    f"<iff>{A}{B}</iff>": lambda a, b, c: a == b,
    f"<iff>{A}{B}<not>{C}</not></iff>": lambda a, b, c: (a == b) == (not c),
    f"<imply>{A}{B}</imply>": lambda a, b, c: b or not a,
    f'<atleast min="2">{A}{B}{C}{A}</atleast>': lambda a, b, c: 2 * a + b + c >= 2,
    f'<cardinality min="1" max="2">{A}{B}{C}</cardinality>': lambda a, b, c: 1 <= a + b + c <= 2,
    '<or><constant value="false"/><event name="a" type="basic-event"/></or>': lambda a, b, c: a,
    f"<nor>{A}" * 60 + B + "</nor>" * 60: lambda a, b, c: b and not a,
}


@pytest.mark.parametrize("formula", CONNECTIVES, ids=range(len(CONNECTIVES)))
def test_connectives_are_read_and_written(load, tmp_path, formula):
    truth = sum(
        math.prod(p if failed else 1 - p for p, failed in zip(CHANCES.values(), case))
        for case in itertools.product([False, True], repeat=3)
        if CONNECTIVES[formula](*case)
    )
    model = load(tree(formula))
    assert chance(saved(model, tmp_path / "out.xml")[0]) == pytest.approx(truth, rel=1e-12)
    assert chance(model) == pytest.approx(truth, rel=1e-12)


def test_house_events_and_parameters_can_be_set(load, tmp_path):
    text = tree(
        f'<or>{A}<and><house-event name="in-test"/>{B}</and></or>',
        '<define-house-event name="in-test"/>',
        define("parameter", "p", floats(0.01)),
        a=f'<mul><parameter name="p"/><sub>{floats(7, 2, 1)}</sub></mul>',
    )
    model = load(text)
    assert "'in-test' as in_test" in model.provenance.warnings[0]
    for own in (saved(model, tmp_path / "out.xml")[0], model):
        assert chance(own) == pytest.approx(0.04)
        assert chance(own, in_test="true", p=0.05) == pytest.approx(1 - 0.8 * 0.75)


@pytest.mark.parametrize(
    ("body", "truth"),
    [
        (f"<div><add>{floats(1, 2)}</add>{floats(5, 2)}</div>", 0.3),
        (f"<pow>{floats(-0.5, 2)}</pow>", 0.25),
        (f"<mean>{floats(0.1, 0.2, 0.6)}</mean>", 0.3),
        (f"<log10><max>{floats(1, 2)}</max></log10>", math.log10(2)),
        (f"<ite><lt><pi/>{floats(3)}</lt>{floats(0.1, 0.2)}</ite>", 0.2),
        (f"<exponential>{floats(1e-20, 3)}</exponential>", 3e-20),
    ],
)
def test_arithmetic(load, tmp_path, body, truth):
    model = load(tree(a=body))
    for own in (saved(model, tmp_path / "out.xml")[0], model):
        assert chance(own) == pytest.approx(truth, rel=1e-12, abs=0)


BUILT_INS = [  # at time 450
    ("exponential", [1e-3], 1 - math.exp(-0.45)),
    ("Weibull", [700, 2.5, 100], 1 - math.exp(-(0.5**2.5))),
    ("GLM", [0, 1e-3, 4e-3], 0.2 - 0.2 * math.exp(-2.25)),
    ("GLM", [0.3, 1e-3, 4e-3], 0.2 + 0.1 * math.exp(-2.25)),
    ("periodic-test", [1e-3, 150, 100], 1 - math.exp(-0.05)),
]


@pytest.mark.parametrize(("tag", "arguments", "truth"), BUILT_INS)
def test_built_ins_at_the_mission_time_and_at_a_fixed_one(load, tmp_path, tag, arguments, truth):
    for time, at in ((TIME, 450), (f"<mul>{floats(3)}{TIME}</mul>", 150), (floats(450), None)):
        model = load(tree(a=f"<{tag}>{floats(*arguments)}{time}</{tag}>", b=None, c=None))
        for own in (saved(model, tmp_path / "out.xml")[0], model):
            assert chance(own, at) == pytest.approx(truth, rel=1e-7)


def test_a_tested_event_that_takes_time_to_repair(load):
    rate, mu, first, after = 1e-3, 0.02, 100, 60
    model = load(tree(a=f"<periodic-test>{floats(rate, mu, 500, first)}{TIME}</periodic-test>"))
    back = mu / (mu - rate) * (math.exp(-rate * after) - math.exp(-mu * after))
    works = math.exp(-rate * (first + after)) + (1 - math.exp(-rate * first)) * back
    assert chance(model, first + after) == pytest.approx(1 - works, rel=1e-7)


def test_the_mission_time_is_a_parameter_of_a_ready_measure(load):
    model = load(
        tree(
            A,
            define("parameter", "t", TIME),
            define(
                "parameter", "q", f'<exponential>{floats(1e-5)}<parameter name="t"/></exponential>'
            ),
            a='<parameter name="q"/>',
        )
    )
    assert model.parameters == {"mission_time": 8760}
    result = smp.solve(model, {"mission_time": "10 days"})
    assert result.measures["top_event"] == pytest.approx(-math.expm1(-240e-5))
    assert "unavailability is for the long run" in result.warnings[0]


@pytest.mark.parametrize(
    ("total", "q"),
    [(floats(0.3), 0.3), (f"<exponential>{floats(1)}{TIME}</exponential>", 1 - 1 / math.e)],
)
def test_a_beta_factor_shares_the_probability(load, tmp_path, total, q):
    model = load(tree(f"<and>{A}{B}</and>", group(total), a=None, b=None, c=None))
    assert list(model.units) == ["pumps_common_cause", "a_alone", "b_alone"]
    for own in (saved(model, tmp_path / "out.xml")[0], model):
        assert chance(own, 1) == pytest.approx(0.2 * q + (1 - 0.2 * q) * (0.8 * q) ** 2)


def test_private_names_belong_to_their_component(load):
    inside = define("gate", "g", A) + define("basic-event", "a", floats(0.5))
    component = f'<define-component name="part" role="private">{inside}</define-component>'
    model = load(tree(f'<and>{A}<gate name="part.g"/></and>', component))
    assert "plant.part.a" in model.units
    assert chance(model) == pytest.approx(0.05)


def test_several_top_gates_are_all_reported(load):
    text = tree(A, define("gate", "failed", f"<and>{B}{C}</and>"))
    result = smp.solve(load(text))
    assert result.unavailability == result.measures["probability_of_top"] == pytest.approx(0.1)
    assert "2 top gates (top, failed_2)" in result.warnings[1]
    chosen = smp.solve(load(text, failed="failed_2"))
    assert chosen.unavailability == pytest.approx(0.25 * 0.4)
    assert not any("top gates" in warning for warning in chosen.warnings)


def test_labels_are_kept_or_warned_of(load):
    notes = '<label>No flow</label><attributes><attribute name="x" value="1"/></attributes>'
    model = load(tree(notes + A).replace('"plant">', '"plant"><label>A &amp; B</label>'))
    assert (model.name, model.description) == ("plant", "A & B")
    assert [warning.partition(":3: ")[2] for warning in model.provenance.warnings] == [
        "smp does not keep the labels of top",
        "smp does not keep the attributes of top",
    ]


@pytest.mark.parametrize(
    ("encoding", "name"), [("ISO-8859-5", "насос"), ("Shift_JIS", "弁"), ("UTF-16", "süd-1")]
)
def test_the_declared_encoding_is_used(load, encoding, name):
    text = f'<?xml version="1.0" encoding="{encoding}"?>\n' + tree().replace('"a"', f'"{name}"')
    model = load(text, encoding)
    assert name in model.units and not model.provenance.warnings
    assert chance(model) == pytest.approx(0.1)


REFUSED = [
    ('<!DOCTYPE x [<!ENTITY e "0.1">]>\n' + tree(a=floats("&e;")), 1, "never expands"),
    (tree(a=floats("&e;")), 4, "undefined entity"),
    (tree(f"<and>{A}"), 3, "mismatched tag, inside the <and> of line 3"),
    ("<html/>", 1, "not an Open-PSA file"),
    (tree("<not>" * 200 + A + "</not>" * 200), 3, "nested 100 deep"),
    (tree(A, '<define-event-tree name="leak"/>'), 4, "<define-event-tree> 'leak' is not supported"),
    (tree(A, '<define-substitution name="s"/>'), 4, "<define-substitution> 's'"),
    (tree(f"<pand>{A}{B}</pand>"), 3, "<pand> is not supported"),
    (tree(f"<not>{A}{B}</not>"), 3, "must hold 1"),
    (tree(f'<atleast min="3">{A}{B}</atleast>'), 3, "lower min"),
    (tree(f'<or negated="1">{A}</or>'), 3, "no attribute 'negated'"),
    (tree(f"<or>{A} b</or>"), 3, "cannot hold the text 'b'"),
    (tree('<basic-event name="aa"/>'), 3, "did you mean 'a'"),
    (tree('<gate name="a"/>'), 3, "is a basic-event"),
    (tree(A, define("gate", "b", A)), 6, "defined twice, here and on line 4"),
    (tree('<gate name="g"/>', define("gate", "g", '<gate name="top"/>')), 3, "by each other"),
    (tree(a=""), 4, "has no probability"),
    (tree(a=floats(1.5)), 4, "between 0 and 1"),
    (tree(a=floats("0,5")), 4, "'0,5' is not a number"),
    (tree(a=f"<beta-deviate>{floats(1, 2)}</beta-deviate>"), 4, "<beta-deviate>"),
    (tree(a=f"<sin>{floats(1)}</sin>"), 4, "<sin>"),
    (tree(a=f"<mul>{floats(1e-6)}{TIME}</mul>"), 4, "<system-mission-time>"),
    (tree(a=f"<periodic-test>{floats(*[1] * 10)}{TIME}</periodic-test>"), 4, "with 11 arguments"),
    (tree(a=f"<periodic-test>{floats(1, 0, 1)}{TIME}</periodic-test>"), 4, "interval of 'a' is 0"),
    (tree(A, f'<define-parameter name="r" unit="fit">{floats(9)}</define-parameter>'), 4, "'fit'"),
    (tree(A, define("parameter", "p", '<parameter name="p"/>')), None, "by each other"),
    (tree(A, group(floats(0.1), "MGL"), a=None, b=None), 4, "'MGL'"),
    (tree(A, group(floats(0.1), level=3), a=None, b=None), 4, "number of members, 2"),
]


@pytest.mark.parametrize(("text", "line", "words"), REFUSED, ids=[case[2] for case in REFUSED])
def test_anything_else_is_refused_by_name_and_line(load, text, line, words):
    with pytest.raises(smp.ModelError, match=re.escape(words)) as caught:
        load(text)
    assert caught.value.errors[0].line == line


PLANT = """\
    name: Feed <& drain>
    time_unit: days
    parameters: {mttf: 2 years, k: 2, bypass: 0}
    units:
      pump: {life: exponential(mean=mttf), repair: exponential(rate=0.02), count: 3}
      "old pump": {life: "weibull(shape=2, scale=300, shift=10)"}
      a/b: {probability: 0.1}
      link: {probability: 1/5}
    gates:
      few: working(pump) + working("old pump") < k + 1
      closed: not bypass and "a/b"
    blocks: {source: [few, closed], few: [link, sink], closed: [link], link: [few, closed, sink]}
    measures: {lost: fraction(few)}
"""


def test_a_block_diagram_of_like_units_is_written(tmp_path):
    again, notes = saved(model_of(PLANT), tmp_path / "out.xml")
    assert list(again.units) == ["pump_1", "pump_2", "pump_3", "old_pump", "a_b", "link"]
    assert again.description == "Feed <& drain>"
    for words in ("measures lost", "values of k,", "'a/b' as a_b", "'days' are converted"):
        assert words in notes
    for values in ({}, {"bypass": 1, "mttf": 100}):
        truth = chance(model_of(PLANT), 200, **values)
        assert chance(again, 200 * 24, **values) == pytest.approx(truth, rel=1e-7)


@pytest.mark.skipif(not shutil.which("scram"), reason="needs SCRAM")
def test_scram_agrees_on_what_is_read_and_written(load, tmp_path):
    saved(model_of(PLANT), path := tmp_path / "out.xml")
    assert by_scram(path, 4800) == pytest.approx(chance(model_of(PLANT), 200), rel=1e-5)
    text = tree(
        f'<atleast min="2">{A}{B}{C}</atleast>',
        group(f"<Weibull>{floats(900, 2, 50)}{TIME}</Weibull>"),
        a=None,
        b=None,
        c=f"<periodic-test>{floats(1e-3, 0.01, 300, 100)}{TIME}</periodic-test>",
    )
    saved(model := load(text), path)
    truth = by_scram(tmp_path / "tree.xml", 777)
    assert [chance(model, 777), by_scram(path, 777)] == pytest.approx([truth] * 2, rel=1e-5)


@pytest.mark.parametrize(
    ("unit", "rest", "line", "words"),
    [
        ("life: deterministic(2)", "failed: u", 3, "not exponential or Weibull"),
        ("life: exponential(rate=1), repair: deterministic(1)", "failed: u", 3, "exponential life"),
        ("life: exponential(rate=1), backs_up: v", "failed: u", 3, "'backs_up' ties"),
        ("life: exponential(rate=1), count: 2, active: 1", "failed: v", 3, "'active' ties"),
        ("probability: 0.1, fails_with: v", "failed: u", 3, "'fails_with' ties"),
        ("probability: 0.1", "failed: in_order(u, v)", 4, "in_order"),
        ("probability: 0.1", "failed: 2*working(u) < working(v)", 4, "is no gate"),
        ("probability: 0.1", "down: u", 4, "planned stops"),
    ],
)
def test_what_does_not_fit_is_not_written(tmp_path, unit, rest, line, words):
    model = model_of(f"units:\n  v: exponential(rate=1)\n  u: {{{unit}}}\n{rest}\n")
    with pytest.raises(smp.ModelError, match=words) as caught:
        smp.save(model, tmp_path / "out.xml")
    assert caught.value.errors[0].line == line
    assert not (tmp_path / "out.xml").exists()


def test_convert_keeps_a_system_unless_asked_for_its_graph(load, tmp_path):
    model = load(tree(a=f"<periodic-test>{floats(1e-3, 150, 0)}{TIME}</periodic-test>"))
    source, yaml, xml = (tmp_path / name for name in ("tree.xml", "out.yaml", "out.xml"))
    assert run("convert", source, "-o", yaml)[0] == 0 and smp.load(yaml) == model
    code, _, err = run("convert", yaml, "-o", xml)
    assert code == 0 and "warning: the Open-PSA file leaves out the measures top_event" in err
    assert smp.load(xml).units == model.units
    assert "--graph does not go with" in run("convert", source, "-o", xml, "--graph")[2]
    assert run("convert", source, "-o", yaml, "--graph")[0] == 0
    assert not smp.load(yaml).units
    assert chance(smp.load(yaml), 200) == pytest.approx(1 - math.exp(-0.05), rel=1e-7)
    assert "made from a model of units" in run("convert", yaml, "-o", xml)[2]
