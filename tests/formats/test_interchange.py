import csv
import datetime
import json
import os

import openpyxl
import pytest

import smp
from smp.formats.files import csv_text, write_atomically
from smp.formats.prism.writing import prism_text
from tests.helpers import model_of

ROWS = [
    ["Pump station"],
    [],
    ["From", "To", "Rate (1/h)", "Law", "Probability", "From status", "Notes"],
    ["working", "broken", 0.125, None, None, "Up", "wear"],
    [],
    ["broken", "working", None, "uniform(low=0.5, high=1.5)", 0.75, "failed", None],
    ["broken", "working", None, "deterministic(5)", 0.25, "failed", None],
]
AVAILABILITY = 8 / (8 + 0.75 + 1.25)


@pytest.mark.parametrize(
    ("delimiter", "point", "encoding"),
    [(",", ".", "utf-8"), (";", ",", "utf-8-sig"), ("\t", ".", "utf-16"), (",", ",", "utf-8")],
)
def test_csv_tables(delimiter, point, encoding, tmp_path):
    with open(tmp_path / "table.csv", "w", encoding=encoding, newline="") as file:
        cells = [
            ["" if cell is None else str(cell).replace(".", point) for cell in row] for row in ROWS
        ]
        csv.writer(file, delimiter=delimiter).writerows(cells)
    result = smp.solve(smp.load(tmp_path / "table.csv"))
    assert result.model.name == "Pump station"
    assert result.warnings == [f"{tmp_path / 'table.csv'}:3: the column 'Notes' was ignored"]
    assert result.availability == pytest.approx(AVAILABILITY)


def workbook(path, rows):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Transitions")
    for row in rows:
        sheet.append(row)
    book.save(path)
    return path


def test_xlsx_table(tmp_path):
    assert smp.solve(
        smp.load(workbook(tmp_path / "table.xlsx", ROWS))
    ).availability == pytest.approx(AVAILABILITY)


@pytest.mark.parametrize(
    ("cell", "words"), [(datetime.date(2026, 1, 2), "DATE"), ("=1/8", "UNCALCULATED")]
)
def test_cells_that_a_spreadsheet_has_spoilt(cell, words, tmp_path):
    with pytest.raises(smp.ModelError, match=f":2: .*{words}"):
        smp.load(workbook(tmp_path / "table.xlsx", [["from", "to", "rate"], ["a", "b", cell]]))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('from,to,rate\na,b,"1,500"', ":2: .*decimal or thousands"),
        ("from;to;rate\na;b;0,5\nb;a;1.500", ":3: .*decimal or thousands"),
        ("from,to,rate\na,b,0,5", ":2: .*more cells"),
        (",from,to,rate\n1,a,b,0,5", ":2: .*more cells"),
        ("from,to,rte\na,b,1", "did you mean 'rate'"),
        ("from,to,rate,status\na,b,1,up\na,b,1,failed", ":3: .*up on line 2"),
        ("a,b,1", "no header"),
    ],
)
def test_ambiguous_tables_are_refused(text, words, tmp_path):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(smp.ModelError, match=words):
        smp.load(tmp_path / "table.csv")


def test_missing_statuses_are_not_assumed_in_silence(tmp_path):
    (tmp_path / "table.csv").write_text("from,to,rate\na,b,1\nb,a,1")
    assert "taken as up" in smp.solve(smp.load(tmp_path / "table.csv")).warnings[0]


def test_text_never_becomes_a_formula():
    rows = list(
        csv.reader(
            csv_text(
                ["=cmd", "+1", "-x", "@a", " =b"], [[-1.5, "\t=1", "plain", None, float("inf")]]
            ).splitlines()
        )
    )
    assert rows == [["'=cmd", "'+1", "'-x", "'@a", "' =b"], ["-1.5", "'\t=1", "plain", "", "inf"]]


def test_a_failed_write_loses_nothing(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "kept").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(smp.ModelError, match="No space"):
        write_atomically(tmp_path / "kept", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept", "old")]


RULES = """\
    parameters: {λ: 0.3}
    clocks: {fix: exponential(mean=2)}
    variables: {x: {max: 4}, φ: {min: -1, max: 1, initial: 0}}
    failed: x >= 3 and not φ
    rules:
      - {when: 0 <= x < 4, rate: λ*sqrt(1 + x)/(2 + (φ > 0)), set: {x: x + 1}}
      - {when: x, clock: fix, probability: 1/x, set: {x: floor(x/2)}}
      - {when: x > 1, clock: fix, probability: 1 - 1/x, set: {φ: -1 if φ == 1 else φ + 1}}
      - {when: φ != 0, rate: exp(-x) + log(2 + x)^2 + abs(φ), set: {φ: 0}}
"""


AWKWARD = """\
    clocks: {fix: exponential(mean=2)}
    variables: {x: {max: 5}, rate: {max: 3, initial: 3}}
    failed: x*0.1 > 0.3
    tags: {min: x > 0, module: x > 1, "true": x > 2, init: x > 3}
    rules:
      - {rate: (0.7 - (x + 2)*0.1)*(1/rate + x/2 + 2^-x), set: {x: x + 1}}
      - {when: x > 0, rate: floor(x*0.3/0.1)/(x + 1), set: {x: x - 1}}
      - {when: x > 1, clock: fix, probability: 0.333333, set: {x: 0}}
      - {when: x > 1, clock: fix, probability: 0.666666, set: {x: 1}}
"""


def test_prism_text():
    text = prism_text(smp.load("post-repair"))
    assert "[] s=0 -> 0.056 : (s'=1);" in text and 'label "up" = s=0;' in text
    with pytest.raises(smp.ModelError, match=r"Markov models only.*'life'"):
        prism_text(smp.load("two-servers"))


@pytest.mark.parametrize(
    "model",
    [smp.load("post-repair"), smp.load("k-out-of-n"), model_of(RULES), model_of(AWKWARD)],
    ids=repr,
)
def test_storm_gives_our_numbers(model, tmp_path):
    stormpy = pytest.importorskip("stormpy", reason="needs the benchmark extra")
    smp.save(model, tmp_path / "model.prism")
    program = stormpy.parse_prism_program(str(tmp_path / "model.prism"), prism_compatibility=True)
    queries = stormpy.parse_properties('S=? ["up"]; R{"time"}=? [F "failed"]', program)
    built, result = stormpy.build_model(program, queries), smp.solve(model)
    exact, first = stormpy.environments.exact(), built.initial_states[0]
    answers = [
        stormpy.model_checking(built, q, environment=exact).get_value(first) for q in queries
    ]
    assert answers == pytest.approx([result.availability, result.mtsf], rel=1e-9)


def test_prism_labels_avoid_its_keywords():
    assert 'label "min_" =' in prism_text(model_of(AWKWARD))


def test_sorting_the_keys_of_saved_json_keeps_the_initial_state(tmp_path):
    model = model_of("""\
        states: {working: up, broken: failed}
        transitions: [{from: working, to: broken, rate: 0.25}, {from: broken, to: working, rate: 1}]
    """)
    path = tmp_path / "model.json"
    smp.save(model, path)
    data = json.loads(path.read_text())
    path.write_text(json.dumps(data, sort_keys=True))
    assert smp.solve(smp.load(path)).mtsf == pytest.approx(4)

    del data["initial"]
    path.write_text(json.dumps(data, sort_keys=True))
    assert "first state, 'broken', which is failed" in smp.solve(smp.load(path)).warnings[0]
