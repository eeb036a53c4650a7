"""The many ways in which a log gives its times. Each expected value is read off a calendar."""

import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import smp
from tests.logs import read_log

DAYS = ["2024-01-15", "2024-01-17", "2024-01-18"]


def text_of(title="", **columns):
    count = len(next(iter(columns.values())))
    columns = {"unit": ["P1"] * count, **columns, "state": [f"s{k}" for k in range(count)]}
    rows = ("\t".join(map(str, row)) for row in zip(*columns.values()))
    return "\n".join([title, "\t".join(columns), *rows])


@pytest.fixture
def read(tmp_path):
    def log(text, unit="hours", dates=None):
        (path := tmp_path / "log.tsv").write_text(text, "utf-8")
        return read_log(path, unit, dates)

    return log


def elapsed(log):
    assert [log.states.at(row) for row in range(len(log.times))] == sorted(log.states.names)
    return pytest.approx(list(log.times - log.times[0]), abs=1e-3)


@pytest.mark.parametrize(
    ("heading", "times", "is_named"),
    [
        ("time", ["0630", "1200", "1415"], False),
        ("time", [630, 1200, 1415], True),
        ("time", ["06.30", "12.00", "14.15"], False),
        ("time", ["06,30", "12,00", "14,15"], False),
        ("time", ["063000", "120000", "141500"], False),
        ("time", ["6h30", "12h00", "14h15"], False),
        ("time", [0.270833, 0.5, 0.59375], True),
        ("time", [6.5, 12, 14.75 - 0.5], None),
        ("hour", ["6:30 am", "12 PM", "2:15 p.m."], False),
        ("time (hhmm)", [630, 1200, 1415], False),
        ("time of day (h)", [6.5, 12, 14.25], False),
        ("time of day (hh.mm)", [6.3, 12, 14.15], False),
    ],
)
def test_a_time_of_day_beside_a_date(read, heading, times, is_named):
    text = text_of(date=DAYS, **{heading: times})
    if is_named is None:
        with pytest.raises(smp.ModelError, match=r"hh\.mm or decimal hours"):
            read(text)
        return
    log = read(text)
    assert elapsed(log) == [0, 53.5, 79.75]
    assert ["time of day" in note for note in log.notes] == ([True] if is_named else [])


def test_a_column_of_hours_joins_whichever_column_holds_the_dates(read):
    for heading in ("date", "time", "timestamp"):
        log = read(text_of(**{heading: DAYS}, hour=[6, 12, 14]))
        assert (elapsed(log), log.notes) == ([0, 54, 80], [])
    serial_days = read(text_of(date=[45306, 45308, 45309], time=["0600", "1200", "1400"]))
    assert elapsed(serial_days) == [0, 54, 80]


@pytest.mark.parametrize(
    ("heading", "times"),
    [("time", [0, 54, 80]), ("time", [0, 30.5, 41]), ("operating hours", [6, 12, 14])],
)
def test_elapsed_times_beside_a_date(read, heading, times):
    log = read(text_of(date=DAYS, **{heading: times}))
    assert list(log.times) == times and "'date' was ignored" in log.notes[0]


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"date": DAYS, "time": [0, 12, 14]}, "time of day .*or an elapsed time"),
        ({"date": DAYS, "time": ["0600", "1275", "1400"]}, ":4: '1275' is no time of day"),
        ({"date": DAYS, "time": ["06:00", "noon", "14:00"]}, ":4: 'noon' is no time of day"),
        ({"date": ["2024-01-15 07:00"] * 2, "time": ["07:00", "09:00"]}, ":4: .*another"),
        ({"date": DAYS, "hour": [6, "", 14], "minute": [0, 12, 0]}, ":4: .*no time of day"),
        ({"time": ["06:00", "12:00"]}, "time of day or a duration"),
        ({"timestamp": [0, 54, 80]}, r"'elapsed time \(h\)'.*serial-days"),
        ({"date": [200107, 200111]}, "January 2007 or 7 January 2020 or July 2001.*year-month"),
        ({"date": [2024.01, 2024.07]}, r"such as 2024\.01 are no usual date"),
        ({"date": ["24-Jan-05", "24-Jan-07"]}, "24 January 2005 or 5 January 2024.*year-first"),
        ({"date": ["Jan 2024", "5 Feb 2024"]}, ":4: "),
        ({"time": ["2024-01-15 06:00 CST", "2024-01-16 06:00 JST"]}, "'CST' names several"),
        ({"time": DAYS, "tz": ["CET", "Mars", "CET"]}, ":4: 'Mars' is not a known time zone"),
        ({"time": ["2024-01-15 06:00 CET"] * 2, "tz": ["CET", "UTC"]}, ":4: .*two different"),
        ({"time": [0, 1], "time unit": ["h", ""]}, ":4: .*no time unit"),
        ({"time": [0, "#DIV/0!"]}, ":4: the spreadsheet has"),
    ],
)
def test_what_is_unclear_is_refused_with_its_readings(read, columns, words):
    with pytest.raises(smp.ModelError, match=words):
        read(text_of(**columns))


@pytest.mark.parametrize(
    ("numbers", "dates", "hours"),
    [
        ([1705298400, 1705492800], None, 54),
        ([1705298400000, 1705492800000], None, 54),
        ([1705298400 * 10**9, 1705492800 * 10**9], None, 54),
        ([202401150600, 202401171200], None, 54),
        ([20240115060000, 20240117120000], None, 54),
        ([2024011506, 2024011712], None, 54),
        ([25000.25, 25002.5], None, 54),
        ([60000.25, 60002.5], None, 54),
        ([400.25, 402.5], "serial-days", 54),
        ([15012024, 1022024], None, 17 * 24),
        ([200107, 200111], "year-first", 4 * 24),
        ([200107, 200111], "year-month", 4 * 730),
        ([200001, 200111], None, 22 * 730),
        ([2001, 2005], None, 4 * 8760),
        (["Nov 2023", "Feb 2024"], None, 3 * 730),
        (["2023-11", "2024-02"], None, 3 * 730),
        (["24-Jan-05", "24-Jan-07"], "year-first", 48),
        (["24-Jan-05", "24-Jan-07"], "day-first", 730 * 24),
        (["Jan 5th, 24", "January 7 24"], "month-first", 48),
        (["31/12/68", "01/01/69"], None, 24),
        (["31 Dec 68", "01/01/69"], "day-first", 24),
        (["31/12/99", "01/01/2000"], None, 24),
        (["2024-01-15 0600", "2024-01-17 12.00"], None, 54),
        (["20240115T060000Z", "20240117T120000Z"], None, 54),
        (["Mon Jan 15 06:00:00 CET 2024", "Wed Jan 17 12:00:00 CET 2024"], None, 54),
    ],
)
@pytest.mark.parametrize("heading", ["date", "Timestamp"])
def test_under_a_heading_of_dates_no_number_is_a_count_of_hours(
    read, heading, numbers, dates, hours
):
    assert elapsed(read(text_of(**{heading: numbers}), dates=dates)) == [0, hours]


def test_two_digit_years_that_run_past_the_present_stay_together(read):
    year = dt.date.today().year
    log = read(text_of(date=[f"31/01/{own % 100:02}" for own in (year - 1, year + 7)]), "days")
    assert elapsed(log) == [0, 8 * 365 + 2]


@pytest.mark.parametrize(
    ("heading", "cells", "hours"),
    [
        ("date (mm/dd/yyyy)", ["01/02/2024", "01/03/2024"], 24),
        ("date (yyyymm)", [200107, 200111], 4 * 730),
        ("timestamp (ms)", [0, 7_200_000], 2),
        ("timestamp (h)", [45000, 45002], 2),
        ("time_days", [0, 2], 48),
        ("Time in days", [0, 2], 48),
        ("time (1000 h)", [0, 2], 2000),
        ("time", ["0:00", "54:30"], 54.5),
        ("time (h:mm)", ["0:00", "4:30"], 4.5),
        ("time (min)", ["0:00", "4:30"], 4.5 / 60),
        ("time", ["0 days 00:00:00", "2 days 06:00:00"], 54),
        ("time", [0, "2 000"], 2000),
    ],
)
def test_a_heading_says_how_to_read_its_column(read, heading, cells, hours):
    log = read(text_of(**{heading: cells}))
    assert (elapsed(log), log.notes) == ([0, hours], [])


# Europe's clocks went forward in between, so these are 23 hours apart.
NOONS = ["2024-03-30 12:00", "2024-03-31 12:00"]


@pytest.mark.parametrize(
    "zones",
    [
        ["+01:00", "+02:00"],
        ["CET", "CEST"],
        ["UTC+1", "UTC+2"],
        ["GMT-3:30", "GMT-2:30"],
        ["CST", "CDT"],
        ["Europe/Berlin"] * 2,
    ],
)
def test_time_zones(read, zones):
    in_cells = text_of(time=[f"{noon} {zone}" for noon, zone in zip(NOONS, zones)])
    for text in (in_cells, text_of(time=NOONS, **{"Time zone": zones})):
        log = read(text)
        assert (elapsed(log), log.notes) == ([0, 23], [])
    assert elapsed(read(text_of(**{"time (Europe/Berlin)": NOONS}))) == [0, 23]


@pytest.mark.parametrize(
    "text",
    [
        text_of("Times in days", time=[0, 2]),
        text_of("Pump log (days)", time=[0, 2]),
        text_of("Time unit:\tdays", time=[0, 2]),
        text_of(time=[0, 2]) + "\n\nAll times are in days.",
        text_of(time=[0, 2880], **{"time unit": ["h", "min"]}),
    ],
)
def test_a_unit_in_a_title_or_a_column(read, text):
    assert elapsed(read(text)) == [0, 48]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (text_of("Pump log (2 years)", time=[0, 2]), "'2 years' in 'Pump log (2 years)'"),
        (text_of("Failures per day", time=[0, 2]), "per day' in"),
        (text_of("In days", **{"time (h)": [0, 2]}), "'days' in"),
        (text_of(time=[0, 2], load=[1, 2], ID=[7, 8]), "the columns 'load', 'ID' were ignored"),
        (text_of(time=[0, 2], age=[5, ""]), "'age' was ignored, since it names no clock"),
        (text_of(time=[0, 2], tz=["CET"] * 2), "'tz' was ignored"),
        (text_of(time=[0, 2], **{"age(life)": [5, 7]}), "1 later values were ignored"),
        (text_of(time=[0, 2], **{"": ["x", ""]}), ":3: column 3 has no heading"),
        (text_of(time=[0, 2]) + "\nTotal\t2\t", ":5: the row 'Total'"),
    ],
)
def test_what_is_not_used_is_named(read, text, words):
    log = read(text)
    assert list(log.times) == [0, 2]
    assert [words in note for note in log.notes] == [True]


@pytest.mark.parametrize(
    ("title", "heading", "cell"),
    [
        ("", "Age (life) [d]", 10),
        ("", "age(life, days)", 10),
        ("", "age(life)", "10 d"),
        ("", "age(life)", 240),
        ("Ages in days", "age(life)", 10),
    ],
)
def test_an_age_has_a_unit_too(read, title, heading, cell):
    log = read(text_of(title, time=[0, 2], **{heading: [cell, ""]}))
    assert (list(log.times), log.ages["life"][0], log.notes) == ([0, 2], 240, [])


def test_cells_of_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["unit", "time", "state"])
    for row, hours in enumerate([0, 6, 54]):
        book.active.append(["P1", dt.timedelta(hours=hours), f"s{row}"])
    book.active.append([None, '=IF(A5="","",1)'])
    book.save(tmp_path / "unsaved.xlsx")
    with pytest.raises(smp.ModelError, match=":5: "):
        read_log(tmp_path / "unsaved.xlsx", "hours", None)
    # A spreadsheet marks a formula that it has worked out to be text.
    with (
        zipfile.ZipFile(tmp_path / "unsaved.xlsx") as old,
        zipfile.ZipFile(tmp_path / "log.xlsx", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<c r="B5"', b'<c r="B5" t="str"'))
    assert elapsed(read_log(tmp_path / "log.xlsx", "hours", None)) == [0, 6, 54]


@pytest.mark.parametrize(
    "columns",
    [
        {"date": pd.to_datetime(DAYS), "time": [600, 1200, 1400]},
        {"date": pd.to_datetime(DAYS), "time": pd.to_timedelta([6, 12, 14], "h")},
        {"date": pd.to_datetime(DAYS).date, "time": [dt.time(hour) for hour in (6, 12, 14)]},
        {"timestamp": 1705298400000 + 3_600_000 * np.array([0, 54, 80])},
        {"time": pd.to_datetime(DAYS) + pd.to_timedelta([7, 14, 14], "h"), "tz": ["+1", "+2", "Z"]},
    ],
)
def test_frames_are_read_as_files_are(columns):
    frame = pd.DataFrame({"unit": 1, **columns, "state": ["s0", "s1", "s2"]})
    assert elapsed(read_log(frame, "hours", None)) == [0, 54, 80]


@pytest.mark.parametrize(
    ("heading", "cells", "hours"),
    [
        ("month", [202311, 202402], 3 * 730),
        ("month", [201105, 201107], 2 * 730),
        ("date (month)", [202311, 202402], 3 * 730),
        ("day", [20240130, 20240202], 72),
        ("day", [30012024, 2022024], 72),
        ("date (days)", [20240130, 20240202], 72),
        ("time (h)", [2024013006, 2024020112], 54),
        ("timestamp (s)", [20240130060000, 20240201120000], 54),
    ],
)
def test_packed_dates_under_a_unit_are_dates(read, heading, cells, hours):
    log = read(text_of(**{heading: cells}))
    assert elapsed(log) == [0, hours] and "holds dates" in log.notes[0]


@pytest.mark.parametrize(
    "columns",
    [
        {"day": [240130, 240202]},
        {"week": [202450, 202502]},
        {"time": [20240130, 20240231, 20240301]},
        {"timestamp (s)": [20240130060000, 20240231120000, 20240301000000]},
    ],
)
def test_packed_dates_that_are_unclear_or_mistyped_are_refused(read, columns):
    with pytest.raises(smp.ModelError, match="--dates"):
        read(text_of(**columns))


@pytest.mark.parametrize("unit", ["hours", "days"])
@pytest.mark.parametrize(
    ("cells", "flag"), [([45306.25, 45308.5], "serial-days"), ([202311, 202402], "year-month")]
)
def test_times_that_look_like_dates_get_a_warning(read, unit, cells, flag):
    assert f"--dates {flag}" in read(text_of(time=cells), unit).notes[0]
    assert read(text_of(**{"elapsed time": cells}), unit).notes == []


@pytest.mark.parametrize(
    "columns",
    [
        {"year": [2024] * 3, "month": [1] * 3, "day": [15, 17, 18], "hour": [6, 12, 14]},
        {
            "Day": [15, 17, 18],
            "Month": ["Jan"] * 3,
            "Year": [24] * 3,
            "time": ["6:00", "12:00", "14:00"],
        },
        {"date": DAYS, "hour": [5, 11, 13], "minute": [5, 5, 5], "second": [0, 0, 0]},
        {"date": DAYS, "time": ["6:00", "12:00", "2:00"], "am/pm": ["AM", "PM", "PM"]},
        {"date": DAYS, "time": ["6.00", "12.00", "2.00"], "am/pm": ["AM", "PM", "PM"]},
        {"date": DAYS, "hour": [6, 12, 2], "AM/PM": ["am", "pm", "pm"]},
        {"date": DAYS, "time": [0, "6:00:00", "8:00:00"]},
        {"event date": DAYS, "event time": ["6:00", "12:00", "14:00"]},
    ],
)
def test_a_time_that_is_spread_over_columns(read, columns):
    frame = pd.DataFrame({"unit": 1, **columns, "state": ["s0", "s1", "s2"]})
    for log in (read(text_of(**columns)), read_log(frame, "hours", None)):
        assert (elapsed(log), log.notes) == ([0, 54, 80], [])


def test_a_title_gives_the_time_zone_or_a_scaled_unit(read):
    log = read(text_of("Time zone: Europe/Berlin", timestamp=NOONS))
    assert (elapsed(log), log.notes) == ([0, 23], [])
    log = read(text_of("Times in thousands of hours", time=[0, 2]))
    assert elapsed(log) == [0, 2000] and "1000 hours" in log.notes[0]


def test_a_workbook_may_show_a_duration_in_days(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["unit", "time", "state"])
    for row, days in enumerate([0, 2.25, 70.5]):
        book.active.append(["P1", days, f"s{row}"])
        book.active.cell(row + 2, 2).number_format = 'd "d" hh:mm'
    book.save(tmp_path / "log.xlsx")
    assert elapsed(read_log(tmp_path / "log.xlsx", "hours", None)) == [0, 54, 1692]
