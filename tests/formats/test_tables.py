"""Tables as people keep them: merged cells, rows of units, and cells that do not apply."""

import openpyxl
import pytest

import smp


def solved(tmp_path, text):
    (tmp_path / "table.csv").write_text(text, "utf-8")
    return smp.solve(smp.load(tmp_path / "table.csv"))


def test_a_merged_cell_holds_for_all_that_it_spans(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Pump"],
        ["from", "to", "rate", "to status", "notes"],
        [None, None, "1/h"],
        ["ok", "jam", 1, "failed"],
        [None, "leak", 2],
        ["jam", "ok", 9, "up"],
        ["leak"],
    ):
        book.active.append(row)
    for span in "A1:F1 A2:A3 B2:B3 D2:D3 E2:F2 A4:A5 D4:D5 B6:B7 C6:C7 D6:D7".split():
        book.active.merge_cells(span)
    book.save(tmp_path / "merged.xlsx")
    result = smp.solve(smp.load(tmp_path / "merged.xlsx"))
    assert (result.model.name, result.warnings) == ("Pump", [])
    assert result.availability == pytest.approx(0.75)


HEADER = "from,to,rate,law,probability,status\n"
ROWS = "a,b,0.25,,,up\nb,a,,deterministic(1),1,failed\n"


@pytest.mark.parametrize(
    "text",
    [
        HEADER + ",,1/h,h,,\n" + ROWS,
        HEADER + "-,-,[per hour],[hours],[-],-\n" + ROWS,
        HEADER + "(state),(state),(h⁻¹),(h),%,\n" + ROWS.replace(",1,", ",100,"),
        HEADER + ROWS.replace("0.25", "０．２５").replace("(1)", "（１）"),
        HEADER
        + "a,b,0.25,n/a,N/A,up\nb,a,-,deterministic(1),1,failed\nb,a,NA,deterministic(1),0,—",
    ],
    ids=["units", "bracketed units", "percent", "full width", "n/a"],
)
def test_the_same_table_written_otherwise(text, tmp_path):
    result = solved(tmp_path, text)
    assert (result.availability, result.warnings) == (pytest.approx(0.8), [])


@pytest.mark.parametrize(
    ("unit", "hours"),
    [
        ("FIT", 1e9),
        ("1/year", 8760),
        ("per 1000 h", 1000),
        ("failures per million hours", 1e6),
        ("×10⁻⁶/h", 1e6),
        ("%/1000 h", 1e5),
        ("d^-1", 24),
    ],
)
def test_units_that_differ_are_converted(unit, hours, tmp_path):
    for header in (f"{HEADER},,{unit},h,,\n", HEADER.replace("rate,law", f"rate ({unit}),law [h]")):
        result = solved(tmp_path, header + ROWS)
        assert result.mtsf == pytest.approx(4 * hours) and "are in hours" in result.warnings[0]


def test_mean_times_and_units_in_cells(tmp_path):
    rows = "a,b,2,,up\nb,a,,8,failed\nb,a,,90 min,\n"
    result = solved(tmp_path, f"from,to,MTBF (years),MTTR hours,status\n{rows}")
    assert result.to_dict()["time_unit"] == "years"
    assert (result.mtsf, 8760 * result.mean_down_time) == pytest.approx((2, 1 / (1 / 8 + 1 / 1.5)))


@pytest.mark.parametrize("heading", ["rate (1/km)", "rate (h)", "rate per cycle", "MTTF (1/h)"])
def test_an_unknown_unit_is_refused(heading, tmp_path):
    with pytest.raises(smp.ModelError, match=r":1: .*not a unit"):
        solved(tmp_path, f"from,to,{heading}\na,b,1\n")


def test_a_mean_time_that_may_be_thousands_is_refused(tmp_path):
    with pytest.raises(smp.ModelError, match=r":2: .*decimal or thousands"):
        solved(tmp_path, "from;to;MTTF\na;b;2.000\nb;a;8\n")


def test_probabilities_alone_are_steps(tmp_path):
    result = solved(tmp_path, "from,to,p (%),to status\na,a,75,up\na,b,25,failed\n")
    assert (result.method, result.mtsf) == ("discrete-time", pytest.approx(4))
    assert "stepped chain" in result.warnings[0]


@pytest.mark.parametrize(
    ("rows", "words"),
    [(",,0.5,,,\n" + ROWS, ":2: .*needs both"), ("a,b,n/a,,,up\n", ":2: .*needs a rate")],
)
def test_a_row_with_something_missing_is_not_passed_over(rows, words, tmp_path):
    with pytest.raises(smp.ModelError, match=words):
        solved(tmp_path, HEADER + rows)


def test_states_that_differ_only_in_case(tmp_path):
    found = solved(tmp_path, "from,to,rate,status\nOK,none,1,up\nnone,ok,1,failed\n")
    assert ":3: 'ok' and 'OK' differ only in letter case" in found.warnings[0]
