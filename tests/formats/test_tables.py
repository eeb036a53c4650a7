"""Tables as people keep them: merged cells, rows of units, and cells that do not apply."""

import datetime as dt

import openpyxl
import pytest
from openpyxl.comments import Comment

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
    assert result.model.name == "Pump"
    assert [warning.split(": ")[1] for warning in result.warnings] == [
        "the column 'notes' was ignored"
    ]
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
    for header in (
        f"{HEADER},,{unit},h,,\n",
        HEADER.replace("rate,law", f"rate ({unit}),distribution [h]"),
    ):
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
    assert "discrete-time chain" in result.warnings[0]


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


TWO_A_YEAR = "from,to,rate,MTTR (h),status\nok,out,2,,up\nout,ok,,48,failed\n"


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"{title}\n{TWO_A_YEAR}"
            for title in [
                "Rates per year",
                "Pump 2 per year",
                "Pump (1/yr)",
                "Annual failure rates",
                "Failures/year",
                "Pump\nRates in 1/a",
                "Rates per year, repair times in hours",
                "Runs 24 h/day; rates per annum",
            ]
        ),
        f"{TWO_A_YEAR}\nAll rates are per year\n",
        "Rates per year, MTTR in days\n" + TWO_A_YEAR.replace(" (h)", "").replace("48", "2"),
        "Rates in % per year\n" + TWO_A_YEAR.replace(",2,", ",200,"),
        "Rates ×10⁻³ per year\n" + TWO_A_YEAR.replace(",2,", ",2 000,"),
        "from,to,rate,unit,status\nok,out,2,per year,up\nout,ok,0.5,1/d,failed\n",
        "from,to,mean time,time unit,status\nok,out,6,months,up\nout,ok,2,d,failed\n",
    ],
)
def test_a_unit_in_a_title_a_footnote_or_a_column(text, tmp_path):
    assert solved(tmp_path, text).availability == pytest.approx(4380 / (4380 + 48))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"Rates per 1000 km\n{TWO_A_YEAR}", ":1: 'per 1000' in"),
        (f"All rates ×10^-6\n{TWO_A_YEAR}", ":1: '×10^-6' in"),
        (f"Pump data, 5 years\n{TWO_A_YEAR}", ":1: '5', 'years' in"),
        (f"Pump\nSource: the handbook\n{TWO_A_YEAR}", ":2: the text 'Source: the handbook'"),
        (f"Rates per year\n{TWO_A_YEAR.replace('rate', 'rate (1/h)')}", ":1: 'per year' in"),
        (f"{TWO_A_YEAR}Total,,2,48,\n", ":4: the row 'Total'"),
        (TWO_A_YEAR.replace("status", "status,unit").replace("up", "up,A"), "'unit' was ignored"),
        (TWO_A_YEAR.replace("status", "status,").replace("up", "up,x"), ":2: column 6 has no"),
    ],
)
def test_what_is_not_used_is_named(text, words, tmp_path):
    result = solved(tmp_path, text)
    assert result.mtsf == pytest.approx(0.5)
    assert [words in warning for warning in result.warnings] == [True]


def test_two_units_for_one_column_are_refused(tmp_path):
    with pytest.raises(smp.ModelError, match=r":1: .*per year' and .*per day'"):
        solved(tmp_path, f"Failures per year, repairs per day\n{TWO_A_YEAR}")


@pytest.mark.parametrize("heading", ["rate (% per year)", "rate (%/a)", "rate per year (%)"])
@pytest.mark.parametrize("cell", ["2", "2%", "2 %", "2%/year"])
def test_a_percentage_is_scaled_once(heading, cell, tmp_path):
    assert solved(
        tmp_path, f"from,to,{heading},to status\na,b,{cell},failed"
    ).mtsf == pytest.approx(50)


def test_a_small_percentage_is_not_taken_for_a_fraction(tmp_path):
    result = solved(tmp_path, "from,to,rate,p (%),to status\na,b,4,0.5,failed")
    assert result.mtsf == pytest.approx(1 / (4 * 0.005))


@pytest.mark.parametrize(
    ("title", "heading", "years"),
    [
        ("", "probability (per 2 years)", 2),
        ("", "p (% per 2 years)", 2),
        ("Probabilities per 2 years", "p", 2),
        ("Five-year transition probabilities", "p", 5),
        ("Step: 3 years", "p", 3),
        ("Annual transition probabilities", "p", 1),
        ("Semi-annual transition probabilities", "p", 0.5),
        ("Semiannual transition probabilities", "p", 0.5),
        ("Half-yearly transition probabilities", "p", 0.5),
        ("Probabilities per half year", "p", 0.5),
        ("Two yearly transition probabilities", "p", 2),
        ("Pumps, 3–yearly transition probabilities", "p", 3),
        ("Biennial transition probabilities", "p", 2),
    ],
)
def test_a_unit_over_probabilities_is_the_step(title, heading, years, tmp_path):
    result = solved(tmp_path, f"{title}\nfrom,to,{heading},to status\na,a,75%,up\na,b,25%,failed")
    assert (result.mtsf, result.model.time_unit) == (pytest.approx(4 * years), "years")


@pytest.mark.parametrize(
    "text",
    [
        "from,to,MTTF (h),status\na,b,2 000,up\nb,a,8.5,failed",
        "from;to;MTTF (h);status\na;b;2\u202f000,0;up\nb;a;8,5;failed",
        "from;to;MTTF (h);status\na;b;2.000;up\nb;a;8,5;failed",
        "from\tto\tMTTF (h)\tstatus\na\tb\t2,000\tup\nb\ta\t8.5\tfailed",
        "from,to,MTTF (h),status\na,b,2'000,up\nb,a,8:30,failed",
        "from,to,law,status\na,b,exponential(mean=2 000),up\nb,a,deterministic(8.5),failed",
        "from,to,mean,status\na,b,83 days 08:00:00,up\nb,a,8 h 30 min,failed",
        "| from | to | MTTF | status |\n|---|---|--:|---|\n"
        "| a | b | 2000 | up |\n| b | a | 8.5 | failed |",
    ],
)
def test_numbers_and_durations_as_people_write_them(text, tmp_path):
    result = solved(tmp_path, text)
    assert (result.mtsf, result.mean_down_time) == pytest.approx((2000, 8.5))


def test_a_workbook_is_read_as_the_spreadsheet_shows_it(tmp_path):
    book = openpyxl.Workbook()
    book.create_sheet("Sources").append(["handbook"])
    sheet = book.active
    sheet.append(["from", "to", "rate (% per year)", "MTTR", "status"])
    sheet.append(["a", "b", 0.02, None, "up"])
    for state, length in (("b", dt.timedelta(hours=30)), ("c", 1.25), ("d", 1.25)):
        sheet.append([state, "a" if state == "d" else chr(ord(state) + 1), None, length, "failed"])
    for cell, shown in (("C2", "0.0%"), ("D4", '0.00 "days"'), ("D5", "h:mm")):
        sheet[cell].number_format = shown
    book.save(tmp_path / "shown.xlsx")
    result = smp.solve(smp.load(tmp_path / "shown.xlsx"))
    assert (result.mtsf, 8760 * result.mean_down_time) == pytest.approx((50, 90))
    assert "not 'Sources'" in result.warnings[0]


PER_YEAR = TWO_A_YEAR.replace("rate", "rate (per year)")


@pytest.mark.parametrize(
    ("title", "words"),
    [
        ("Failure rates x 1E-6", "1e-6"),
        ("Rates ×1000", "×1000"),
        ("Rates per million", "million"),
        ("Rates in ppm", "ppm"),
        ("Rates per million per year", "million"),
        ("Rates x 10^6 per year", "x 10^6"),
        ("Rates per dozen", "dozen"),
        ("Thousandths; times in h", "thousandths"),
        ("Rates (.001)", ".001"),
        ("Rates per year (x 0.001)", "x 0.001"),
        ("Pump 100 per year", "100"),
        ("Rates of 20 pumps", "20"),
        ("All values in %", "%"),
        ("Fifteen yearly rates", "fifteen"),
        ("Biannual rates", "biannual"),
    ],
)
def test_a_scale_that_a_title_leaves_over_is_named(title, words, tmp_path):
    result = solved(tmp_path, f"{title}\n{PER_YEAR}")
    assert result.mtsf == pytest.approx(4380)
    assert f"{words}' in '{title}' was not used" in result.warnings[-1]


@pytest.mark.parametrize(
    ("title", "hours"),
    [
        ("Semi-annual failure rates", 4380),
        ("6-monthly rates", 4380),
        ("Quarterly failure rates", 2190),
        ("Fortnightly rates", 336),
        ("Pumps: 6 monthly rates", 4380),
        ("Rates per 1.000 h", 1000),
        ("Rates of P-101 in ppm per hour", 1e6),
    ],
)
def test_a_period_in_a_title_keeps_its_prefix(title, hours, tmp_path):
    result = solved(tmp_path, f"{title}\n{TWO_A_YEAR}")
    assert result.mtsf == pytest.approx(hours / 2)
    assert not any("not used" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "period", ["Bi-weekly", "Bimonthly", "3 times daily", "Sub-annual", "1/2 year"]
)
def test_an_ambiguous_period_is_refused(period, tmp_path):
    with pytest.raises(smp.ModelError, match=r":1: .*more than one period"):
        solved(tmp_path, f"{period} transition probabilities\nfrom,to,p\na,b,1")


@pytest.mark.parametrize(("unit", "reading"), [("1000 h", "shown"), ("h", "held")])
def test_a_cell_that_is_shown_in_thousands_is_scaled_once(unit, reading, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["from", "to", f"MTTF ({unit})", "to status"])
    book.active.append(["a", "b", 50000, "failed"])
    book.active["C2"].number_format = "#,##0,"
    book.save(tmp_path / "table.xlsx")
    result = smp.solve(smp.load(tmp_path / "table.xlsx"))
    assert result.mtsf == pytest.approx(50000) and f"read as {reading}" in result.warnings[0]


def test_comments_hidden_cells_and_a_scale_in_the_sheets_name_are_named(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.active
    for row in (["from", "to", "rate"], ["a", "b", 2], ["a", "b", 3]):
        sheet.append(row)
    sheet.title, sheet["C2"].comment = "Rates x 1e-6", Comment("per year", "me")
    sheet.row_dimensions[3].hidden = sheet.column_dimensions["C"].hidden = True
    book.save(tmp_path / "table.xlsx")
    warnings = "\n".join(smp.solve(smp.load(tmp_path / "table.xlsx", failed="b")).warnings)
    for words in ("rows were read like the others: 3", "others: C", "'per year' on C2", "1e-6' in"):
        assert words in warnings
