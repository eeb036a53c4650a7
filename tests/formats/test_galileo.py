"""Galileo files, against the mean times of small Markov chains, and against Storm."""

import math
import re

import pytest

import smp
from tests.formats.test_open_psa import saved
from tests.helpers import model_of

EVENTS = "a lambda=1;\nb lambda=2;\nc lambda=4;\n"


@pytest.fixture
def load(tmp_path):
    def loaded(gates, events=EVENTS):
        """The gates are on line 2, and the events follow."""
        (path := tmp_path / "tree.dft").write_text(f"toplevel top;\n{gates}\n{events}", "utf-8")
        return smp.load(path)

    return loaded


def measure(model, text):
    model.measures = {"asked": text}
    return smp.solve(model, measures=["asked"]).measures["asked"]


TWO_OF_THREE = 1 / 3 + 1 / 5 + 1 / 6 - 2 / 7
MEAN_TIMES = {
    "top or a b;": 1 / 3,
    "top and a b;": 1 + 1 / 2 - 1 / 3,
    "top 2of3 a b c;": TWO_OF_THREE,
    "top vot2 a b c;": TWO_OF_THREE,
    "top csp a b c;": 1 + 1 / 2 + 1 / 4,
    "top hsp a b;": 1 + 1 / 2 - 1 / 3,
    "top wsp a s; s lambda=2 dorm=0.25;": 1 + 1 / 1.5 / 2,
    "top or c; row seq a b c;": 1 + 1 / 2 + 1 / 4,
    "top or both dummy; both and a b; dummy fdep c a b;": 1 / 5 + 1 / 6 - 1 / 7,
    "top or p c; p pand a b;": 1 / 7 + 1 / 7 * 1 / 6 + 2 / 7 * 1 / 4,
    "top or x y; x csp a c; y csp b c;": 1 / 3 + 1 / 3 * 1 / 6 + 2 / 3 * 1 / 5,
    "top or a p; p prob=0.25;": 0.75,
}


@pytest.mark.parametrize("gates", MEAN_TIMES)
def test_gates_are_read_and_written(load, tmp_path, gates):
    model = load(gates)
    for own in (saved(model, tmp_path / "out.dft")[0], model):
        assert measure(own, "mtsf") == pytest.approx(MEAN_TIMES[gates], rel=1e-9)


def test_spares_are_claimed_in_the_order_of_the_gate(load):
    model = load("top csp a c b;")
    assert list(model.units) == ["a", "c", "b"]
    assert measure(model, "fraction(c, at=1)") == pytest.approx(1 - (4 / math.e - math.e**-4) / 3)


def test_repair(load):
    model = load("top and a b;", "a lambda=1 repair=9; b lambda=1 repair=3;")
    assert measure(model, "unavailability") == pytest.approx(0.1 * 0.25)


def test_comments_quotes_and_any_order(tmp_path):
    (path := tmp_path / "tree.dft").write_text(
        '/* Two pumps;\n "and" a valve */ "pump; 1" dorm = 0 lambda = 1E0 ; // the first\n'
        '"failed" OR "pump; 1"\n  "or" "a–b";;"or" lambda=2;\n"a–b" lambda=.5;\nTOPLEVEL "failed";',
        "utf-8",
    )
    model = smp.load(path)
    assert list(model.units) == ["pump; 1", "or", "a_b"]
    assert model.provenance.lines["units", "a_b"] == 5
    assert "'failed' as failed_2, 'a–b' as a_b" in model.provenance.warnings[0]
    for own in (saved(model, tmp_path / "out.dft")[0], model):
        assert measure(own, "mtsf") == pytest.approx(1 / 3.5)


REFUSED = {
    "top por a b;": "the type 'por'",
    "top pdep=0.5 a b;": "the type 'pdep=0.5'",
    "top 2of3 a b;": "is 2of3, but has 2 inputs",
    "top or a bb;": "did you mean 'b'",
    "top or a g g and b c;": "is a ';' missing",
    'top or "a b;': "not closed",
    "top or a; top or b;": "defined twice",
    "top or a; toplevel a;": "one top event",
    "top or a g; g and top b;": "defined by each other",
    "top lambda=1 cov=0.9;": "attribute 'cov'",
    "top lambda=0,5;": "is '0,5'",
    "top lambda=-1;": "0 or more",
    "top prob=1.5;": "from 0 to 1",
    "top prob=0.5 lambda=1;": "not both",
    "param x;": "param 'x'",
    "top wsp a s; s lambda=1;": "needs dorm",
    "top hsp a s; s lambda=1 dorm=0;": "write wsp, or dorm=1",
    "top csp a s; s prob=0.1;": "cannot wait",
    "top csp a g; g or b c;": "acts on the gate 'g'",
    "top or g; g or b c; f fdep a g;": "acts on the gate 'g'",
    "top and x y; x csp a c; y hsp b c;": "another dormancy",
    "top and x y; x csp a b; y csp a c;": "nothing but spares",
    "top and x y; x csp a b; y csp b c;": "nothing but spares",
    "top and x y; x csp a c s; y csp b s c; s lambda=1;": "opposite orders",
    "top and x b; x csp a b;": "whether it is then dormant",
    "top and x y; x csp a c; y csp b c; f fdep a b;": "claim the spare 'c' at one instant",
    "top pand a b; f fdep c a b;": "at one instant",
    "top pand a b; f fdep b a;": "at one instant",
    "top and f a; f fdep b c;": "value of the fdep gate",
    "top or c s; s seq a b;": "value of the seq gate",
    "top or b; s seq a b; f fdep c b;": "out of its turn",
    "top pand a r; r lambda=1 repair=2;": "'r' has 'repair'",
}


@pytest.mark.parametrize("gates", REFUSED)
def test_what_is_wrong_or_ambiguous_is_refused_by_name_and_line(load, gates):
    with pytest.raises(smp.ModelError, match=re.escape(REFUSED[gates])) as caught:
        load(gates)
    assert {error.line for error in caught.value.errors} == {2}


STATION = """\
    name: "Station /* north"
    parameters: {rate: 0.5}
    units:
      pump: {life: exponential(rate=rate), count: 4, active: 2, standby: 0.5}
      main valve: {life: exponential(mean=2), fails_with: working(fan) < 1}
      lambda: {life: exponential(rate=1), backs_up: main valve, count: 2}
      fan: {life: exponential(rate=0.7), count: 2}
      relay: {probability: 0.1}
    gates:
      dry: working(pump) < 2
      shut: not covered("main valve")
      late: in_order(relay, dry)
    blocks: {source: [dry, shut], dry: [sink], shut: [late], late: [sink]}
"""


def test_a_block_diagram_with_standby_is_written(tmp_path):
    again, notes = saved(model_of(STATION), tmp_path / "out.dft")
    assert "present values of rate" in notes and "'main valve' as main_valve" in notes
    truth = measure(model_of(STATION), "unreliability(2)")
    assert measure(again, "unreliability(2)") == pytest.approx(truth, rel=1e-9)


def test_storm_agrees_on_what_is_written(load, tmp_path):
    dft = pytest.importorskip("stormpy.dft", reason="needs the benchmark extra")
    query = pytest.importorskip("stormpy").parse_properties('Pmin=? [F<=2 "failed"]')
    for model in (model_of(STATION), *map(load, MEAN_TIMES)):
        saved(model, path := tmp_path / "out.dft")
        tree = dft.prepare_for_analysis(dft.load_dft_galileo_file(str(path)))
        truth = dft.analyze_dft(tree, query)[0]
        assert measure(model, "unreliability(2)") == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize(
    ("unit", "failed", "line", "words"),
    [
        ("life: deterministic(1)", "u", 3, "not exponential"),
        ("life: exponential(rate=1), repair: exponential(rate=9)", "u", 3, "it is repaired"),
        ("life: exponential(rate=1)", "u and not v", 4, "NOT gate"),
        ("life: exponential(rate=1), count: 3, active: 1", "working(u) < 2", 4, "stand by"),
        ("life: exponential(rate=1), fails_with: v", "in_order(u, v)", 4, "at one instant"),
    ],
)
def test_what_does_not_fit_is_not_written(tmp_path, unit, failed, line, words):
    model = model_of(f"units:\n  v: exponential(rate=1)\n  u: {{{unit}}}\nfailed: {failed}\n")
    with pytest.raises(smp.ModelError, match=words) as caught:
        smp.save(model, tmp_path / "out.dft")
    assert caught.value.errors[0].line == line
