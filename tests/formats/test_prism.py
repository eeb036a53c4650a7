"""PRISM files, against Storm and against formulas."""

import contextlib
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smp
from smp.formats.prism.translation import read_prism
from smp.formats.tabular.models import read_table
from smp.model.model import ModelData
from tests.formats.test_matrices import RATES, STEP
from tests.helpers import run, run_json

PLANT = """\
ctmc // two machines that share a fitter and a store of parts
const int parts;
const double wear_a = 1/40;
const double wear_b = pow(2, -5);
const bool eager = true;
global store : [0..parts] init parts;
formula stopped = a = 2;
module first
  a : [0..2];
  [] a < 2 -> wear_a*(1 + a) : (a'=a+1) + (a = 0 ? 0.001 : 0) : (a'=2);
  [call_a] stopped | (eager & a = 1) -> 2 : true;
  [mend_a] a > 0 -> 1/a : (a'=0);
endmodule
module second = first [a=b, wear_a=wear_b, call_a=call_b, mend_a=mend_b] endmodule
module fitter
  busy : bool;
  at : [0..1];
  [call_a] !busy & store > 0 -> 0.5 : (busy'=true) & (at'=0);
  [call_b] !busy & store > 0 -> 0.25 : (busy'=true) & (at'=1);
  [mend_a] busy & at = 0 -> 0.4 : (busy'=!busy);
  [mend_b] busy & at != 0 -> 0.3 : (busy'=false);
  [] busy => store > 1 -> 0.1 : (store'=max(store-1, 0));
  [] (store < parts <=> true) -> log(8, 2)/10 : (store'=mod(store+1, parts+1));
endmodule
label "failed" = stopped & b = 2;
label "down" = stopped;
rewards "cost"
  busy : 3;
  true : floor(store/2) + round(0.6);
  [mend_a] true : 10;
  [mend_b] b = 2 : 7*b;
  [] store = 1 : 1;
endrewards
"""
DICE = """\
dtmc
module one
  x : [0..3];
  [] x < 3 -> 0.5 : (x'=x+1) + 0.5 : true;
  [] x > 1 -> (x'=0);
  [both] x = 1 -> 0.3 : (x'=2) + 0.7 : (x'=0);
  [both] x >= 1 -> (x'=3);
endmodule
module two = one [x=y] endmodule
label "failed" = x = 3 & y = 3;
rewards "cost"
  x = y : 2;
  [both] true : 5;
  [] true : 0.5;
endrewards
"""


@pytest.mark.parametrize(
    "text", [PLANT.replace("parts;", "parts = 3;", 1), DICE], ids=["ctmc", "dtmc"]
)
def test_storm_gives_the_same_answers(text, tmp_path):
    stormpy = pytest.importorskip("stormpy", reason="needs the benchmark extra")
    (path := tmp_path / "model.prism").write_text(
        text.replace("log(8, 2)", "3").replace(" <=> true", "")
    )
    program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    asked = 'LRA=? ["failed"]; T=? [F "failed"]; R{"cost"}=? [LRA]; R{"cost"}=? [F "failed"]'
    queries = stormpy.parse_properties(asked, program)
    built = stormpy.build_model(program, queries)
    theirs = [stormpy.model_checking(built, q).get_value(built.initial_states[0]) for q in queries]
    model = read_prism(text, "model.prism")
    model.add_measure("lost", "fraction(failed)")
    model.add_measure("spent", "total(cost, until=[failed])")
    found = smp.solve(model).measures
    assert [found[k] for k in ("lost", "mtsf", "cost", "spent")] == pytest.approx(theirs, rel=1e-4)


def test_a_rate_gives_way_to_a_weibull(tmp_path):
    (path := tmp_path / "unit.sm").write_text(
        "ctmc const double lam; module m on : bool init true; [fail] on -> lam : (on'=false);\n"
        '[] !on -> 0.5 : (on\'=true); endmodule label "failed" = !on;'
        " rewards [fail] true : 3; endrewards"
    )
    assert re.search(r"unit.sm:1: .*--set lam=", run("solve", path)[2])
    rows = run_json("sweep", path, "--vary", "lam=0.1,0.5")["rows"]
    assert [row["measures"]["reward"] for row in rows] == pytest.approx([3 / 12, 3 / 4])
    run("convert", path, "-o", rules := tmp_path / "unit.yaml")
    rules.write_text(
        rules.read_text().replace("rate: lam", 'clock: "weibull(shape=0.5, scale=1/lam)"')
    )
    found = run_json("solve", rules, "--set", "lam=0.1")["measures"]
    assert (found["mtsf"], found["reward"]) == pytest.approx((20, 3 / 22))


@pytest.mark.parametrize("name", ["post-repair", "spare-unit", "k-out-of-n", "plant"])
def test_what_is_written_reads_back(name, tmp_path):
    model = (
        smp.load(name)
        if name != "plant"
        else read_prism(PLANT.replace("parts;", "parts=2;", 1), "p")
    )
    for clock in model.clocks:
        model.clocks[clock] = type(model.clocks[clock])("exponential(rate=0.7)")
    smp.save(model, tmp_path / "out.prism")
    before, after = (smp.solve(own).measures for own in (model, smp.load(tmp_path / "out.prism")))
    assert set(before) - set(after) <= {own for own in before if "/" in model.measures.get(own, "")}
    assert {k: after.get(k, v) for k, v in before.items()} == pytest.approx(before, rel=1e-9)


def doubling(count):
    lines = (f"formula f{k + 1} = f{k} + f{k};" for k in range(count))
    return f'formula f0 = x; {" ".join(lines)} label "big" = f{count} > 1; dtmc'


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("dtmc", "mdp", ":1: .*'mdp'"),
        ("dtmc", "", ":1: .*ctmc or dtmc"),
        ("label", "init x = 9 endinit label", ":10: no state meets"),
        ("label", "system one || two endsystem label", ":10: .*system"),
        ("[0..3]", "clock", ":3: .*'clock'"),
        ("(x'=0);\n  [both]", "(x'=0)\n  [both]", ":6: .*missing ';'"),
        ("x > 1 -> (x'=0)", "x > 1 -> (y'=0)", ":5: .*belongs to module 'two'"),
        ("x > 1", "z > 1", ":5: .*'z' is not defined"),
        ("x > 1", "sin(x) > 1", ":5: .*no function 'sin'"),
        ("[x=y]", "[q=y]", ":3: .*'x' is defined twice"),
        ("0.5 : true", "0.4 : true", r":\d: .*sum to 0.9"),
        ("(x'=3)", "(x'=4)", ":6: .*sets y to 4"),
        ("x > 1", "!" * 5000 + "true", ":5: .*nested"),
        ("dtmc", doubling(40), ":1: .*too long"),
        ("dtmc", 'dtmc formula f = g; formula g = f; label "f" = f;', ":1: .*by itself"),
        (
            "label",
            "".join(f"module m{k} = one [x=x{k}] endmodule " for k in range(12)) + "label",
            ":6: .*too many",
        ),
    ],
    ids=range(16),
)
def test_what_cannot_be_read_is_named_with_its_line(old, new, words):
    with pytest.raises(smp.ModelError, match=words):
        smp.solve(read_prism(DICE.replace(old, new, 1), "dice.pm"))


def read_csv(text, file):
    return read_table(text.encode(), file)


SAMPLES = [(read_prism, PLANT), (read_prism, DICE), (read_csv, STEP), (read_csv, RATES)]
SAMPLES += [(read_csv, "from,to,rate (FIT),MTTR (min),p\na,b,5,,\nb,a,,2 h,1\n")]


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.sampled_from(SAMPLES), st.lists(st.tuples(*[st.integers(0, 999)] * 3), max_size=4))
def test_mangled_files_raise_only_model_errors(sample, edits):
    reader, pieces = sample[0], re.findall(r"\w+|\W", sample[1])
    others = [*pieces, "", "1e999", "1e-999", "\0", "é", '"', "%", "h", "and", "inf"]
    for place, other, length in edits:
        place %= len(pieces)
        pieces[place : place + length % 3] = [others[other % len(others)]]
    with contextlib.suppress(smp.ModelError):
        assert isinstance(reader("".join(pieces), "file"), ModelData)


def unit_with(rate="1", extra="", declared="[0..1]"):
    return read_prism(
        f"ctmc\nmodule pump bust : {declared};\n[] bust=0 -> {rate} : (bust'=1);\n"
        f'[] bust=1 -> 1 : (bust\'=0); endmodule\nlabel "failed" = bust=1;\n{extra}',
        "pump.sm",
    )


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("((bust=1 => bust=1 => bust=1) ? 2 : 1)", 2),
        ("(((bust=1 => bust=1) => bust=1) ? 2 : 1)", 1),
        ("(2^3)^2", 64),
        ("2^(3^2)", 512),
        ("min(3) + max(4, 1) + func(max, 5)", 12),
    ],
)
def test_expressions_group_as_in_prism(text, value):
    assert smp.solve(unit_with(text)).mtsf == pytest.approx(1 / value)


def test_a_chain_of_powers_needs_brackets():
    with pytest.raises(smp.ModelError, match=r":3: .*write \(a\^b\)\^c"):
        unit_with("2^3^2")


@pytest.mark.parametrize("rate", ["floor(1.5)", "func(floor, 1.5)", "min(1, 2)"])
def test_renaming_applies_to_functions(rate):
    twin = "module twin = pump [bust=worn, floor=ceil, min=max] endmodule"
    model = unit_with(rate, f'{twin} rewards "worn" true : worn; endrewards')
    model.add_measure("twice", "total(2*worn, horizon=1e-9)/1e-9 + 2*worn")
    assert smp.solve(model).measures["twice"] == pytest.approx(2 * 2 / 3)


def test_what_is_written_has_no_empty_range_and_no_keyword(tmp_path):
    model = smp.Model(tags={"minmax": "x > 0"}, failed="x > 0")
    model.add_variable("fixed", max=0)
    model.add_variable("x", max=1)
    model.add_rule("x < 1", {"x": 1}, rate=2)
    smp.save(model, path := tmp_path / "out.prism")
    assert "[0..0]" not in path.read_text() and '"minmax"' not in path.read_text()
    assert smp.solve(smp.load(path)).mtsf == pytest.approx(0.5)


@pytest.mark.parametrize("declared", ["const int n = 3/2;", "const n = 1.5;"])
def test_a_fractional_int_is_refused(declared):
    with pytest.raises(smp.ModelError, match=r":6: 'n' is an int.* it is 1\.5"):
        unit_with("n", declared)


def test_an_int_stays_whole_when_it_is_set():
    model = unit_with("n", "const int k; const int n = k/2;")
    assert smp.solve(model, {"k": 4}).mtsf == pytest.approx(0.5)
    with pytest.raises(smp.ModelError, match="'n' is an int"):
        smp.solve(model, {"k": 3})
    assert "whole" in smp.sensitivity(model, "mtsf", {"k": 4}).notes["k"]
    model = unit_with("1 + (n - 2.2)^2", "const int n = 1;")
    assert smp.optimize(model, maximize="mtsf", vary={"n": (0, 5)}).parameters == {"n": 2}


@pytest.mark.parametrize(("short", "long"), [("0.5", "1.5"), ("p", "2-p"), ("(1+x)/2", "(3-x)/2")])
def test_one_command_cannot_make_up_for_another(short, long):
    text = (
        f"dtmc const double p = 0.5; module m x : [0..1];\n[] x=0 -> {short} : (x'=1);\n"
        f"[] x=0 -> {long} : true; endmodule"
    )
    with pytest.raises(smp.ModelError, match=r":2: in the state x=0, .*sum to 0\.5"):
        smp.solve(read_prism(text, "m.pm"))


def test_a_formula_may_stand_in_a_query(tmp_path):
    (path := tmp_path / "pump.sm").write_text(
        "ctmc formula load = max(2*bust, 0); formula stopped = load > 0; formula price = 8;"
        "module pump bust : [0..1]; [] !stopped -> 1 : (bust'=1); [] stopped -> 3 : (bust'=0);"
        "endmodule"
    )
    asked = {
        "fraction(stopped)": 1 / 4,
        "fraction(not stopped)": 3 / 4,
        "fraction(load = 2)": 1 / 4,
        "price*mean(load)": 4,
        "time_to(stopped)": 1,
        "total(mean(1 - load), until=[stopped])": 1,
    }
    flags = [word for k, text in enumerate(asked) for word in ("--ask", f"q{k}={text}")]
    found = run_json("solve", path, "--failed", "stopped", *flags)["measures"]
    assert [found[f"q{k}"] for k in range(len(asked))] == pytest.approx(list(asked.values()))
    assert found["unavailability"] == pytest.approx(1 / 4)


WALK = """\
ctmc
module walk
  x : int; y : [0..1];
  [] x < 3 -> 1 : (x'=x+1);
endmodule
label "failed" = x = 3;
init {} endinit
"""


@pytest.mark.parametrize(
    ("test", "mtsf", "is_several"),
    [
        ("x = -2 & y = 1", 5, False),
        ("x >= 0 & 2 > x & x + y = 1", 2.5, True),
        ("x > -2 & x <= 3 & y = 0", 2, True),
    ],
)
def test_an_init_block(test, mtsf, is_several, tmp_path):
    (path := tmp_path / "walk.sm").write_text(WALK.format(test))
    result = smp.solve(smp.load(path))
    assert result.mtsf == pytest.approx(mtsf)
    assert any("equally likely" in warning for warning in result.warnings) == is_several
    simulated = smp.simulate(smp.load(path), precision=0.02)
    assert simulated.mtsf == pytest.approx(mtsf, rel=0.05)
    smp.save(smp.load(path), saved := tmp_path / "walk.yaml")
    for same in (smp.load(saved), smp.Model.from_networkx(smp.load(path).to_networkx())):
        assert smp.solve(same).mtsf == pytest.approx(mtsf)
    chosen = smp.solve(smp.load(path, initial="x=2,y=0"))
    assert chosen.mtsf == pytest.approx(1) and "equally likely" not in str(chosen.warnings)


def test_initial_states_that_cannot_be_listed_are_refused():
    with pytest.raises(smp.ModelError, match=":7: too many states may be initial"):
        smp.solve(read_prism(WALK.format("y = 0"), "walk.sm"))
    with pytest.raises(smp.ModelError, match=r":7: .*one initial state only"):
        smp.simulate(read_prism(WALK.format("x = 0"), "walk.sm"), max_states=3)


def test_unbounded_ints(tmp_path):
    """Two independent queues, each with a truncated geometric length."""
    model = read_prism(
        "ctmc const double mu = 2; module a-queue x : int; [] x < 9 -> 1 : (x'=x+1);"
        "[] x > 0 -> mu : (x'=x-1); endmodule module b = a-queue [x=y] endmodule "
        'module c = a-queue [x=z] endmodule label "failed" = x + y + z > 0;',
        "queues.sm",
    )
    empty = [((1 - 1 / mu) / (1 - mu**-10)) ** 3 for mu in (2, 3)]
    assert list(smp.sweep(model, {"mu": [2, 3]})["availability"]) == pytest.approx(empty)
    smp.save(model, path := tmp_path / "out.prism")
    assert smp.solve(smp.load(path)).availability == pytest.approx(empty[0])
