"""Logs as people keep them."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest

import smp
from tests.fitting.test_likelihoods import RATES
from tests.helpers import model_of
from tests.logs import log_of, read_log

BEGIN = dt.datetime(2024, 1, 12, 6)
HOURS, STATES = [0, 7.5, 30, 1500], ["on", "off", "on", "on"]
STAMPS = [BEGIN + dt.timedelta(hours=hours) for hours in HOURS]


def read(tmp_path, text, unit="hours", dates=None, encoding="utf-8"):
    (path := tmp_path / "log.csv").write_text(text, encoding)
    return read_log(path, unit, dates)


def table(times, header="unit;time;state"):
    return "\n".join([header, *(f"P1;{time};{state}" for time, state in zip(times, STATES))])


def assert_read(log):
    assert log.times - log.times[0] == pytest.approx(HOURS, abs=1e-6)
    assert [log.states.at(row).lower() for row in range(4)] == STATES


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S+02:00",
        "%Y/%m/%d %H:%M:%S.%f",
        "%d.%m.%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d-%b-%y %H:%M",
        "%A, %B %d, %Y at %H:%M",
        "%Y年%m月%d日 %H:%M",
        "%Y%m%d %H:%M",
    ],
)
def test_dates(tmp_path, form):
    assert_read(read(tmp_path, table(f"{stamp:{form}}" for stamp in STAMPS)))


@pytest.mark.parametrize(
    "text",
    [
        table(["0", "7,5", "30", "1.500,0"]),
        table(["0", "7.5", "30", "1,500"]),
        table(["0 h", "450 min", "1.25 days", "1500 h"]),
        table([0, 450, 1800, 90000], "Asset;Time (min);Status"),
        table([0, 450, 1800, 90000], "Unit;Time;State\n;[min];"),
        table([45000, 45000.3125, 45001.25, 45062.5], "unit;date;state"),
        "Plant log\n\nnote\tSTATE\tUnit ID\tHours\nx\ton\tP1\t1500\n\n"
        "\tOFF\tp1\t7.5\n\ton\tP1\t0\n\ton\tP1\t30",
        "unit,date,time,state\n"
        + "\n".join(f"1,{t:%d %b %Y,%H:%M},{s}" for t, s in zip(STAMPS, STATES)),
    ],
)
def test_numbers_units_and_layouts(tmp_path, text):
    assert_read(read(tmp_path, text, encoding="utf-16"))


def test_an_open_day_and_month_is_asked_about(tmp_path):
    text = table(["01/01/2024", "01/02/2024", "01/03/2024", "01/04/2024"])
    with pytest.raises(smp.ModelError, match=r"log.csv:3.*1 February 2024 or 2 January.*--dates"):
        read(tmp_path, text)
    assert list(read(tmp_path, text, "days", "month-first").times) == [0, 1, 2, 3]
    assert list(read(tmp_path, text, "days", "day-first").times) == [0, 31, 60, 91]


@pytest.mark.parametrize(
    ("text", "unit", "words"),
    [
        (table(STAMPS), "", ":2:.*time_unit"),
        (table(["13/01/2024", "14/01/2024", "01/15/2024"]), "h", ":4:.*order of the other"),
        (table(["0", "1,500"]), "h", ":3:.*decimal or thousands"),
        (table(["0", "soon"]), "h", ":3:.*'soon'"),
        (table(["2024-01-01 10:00Z", "2024-01-02 10:00"]), "h", ":3:.*time zone"),
        (table(HOURS, "unit;time (km);state"), "h", "'km'.*cannot be converted"),
        (table(["0", ""]), "h", ":3:.*no time"),
        (table(HOURS, "unit;when;state"), "h", ":1:.*lacks 'time'"),
        ("unit,state,time\n1,on,7,5", "h", ":2:.*more cells"),
        ("unit,time,state\n", "h", "no rows"),
    ],
)
def test_an_error_gets_its_line(tmp_path, text, unit, words):
    with pytest.raises(smp.ModelError, match=words):
        read(tmp_path, text, unit)


def test_workbooks_and_frames(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("Log")
    for row in [("Unit", "Time", "State"), *((7, *pair) for pair in zip(STAMPS, STATES))]:
        sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    frame = pd.DataFrame(
        {"unit": 7, "time": STAMPS, "state": pd.Categorical(STATES), "event": np.nan}
    )
    zoned = frame.assign(time=frame["time"].dt.tz_localize("Asia/Tokyo")).set_index("unit")
    spans = frame.assign(time=frame["time"] - BEGIN)[::-1]
    for source in (tmp_path / "log.xlsx", frame, zoned, spans):
        assert_read(read_log(source, "hours", None))


def test_rows_of_one_instant_are_put_in_the_order_that_the_model_allows():
    log = log_of("1 4 on, 1 9 lost, 1 0 on, 1 9 on, 1 4 off, 1 9 on, 1 6 off, 1 12 on")
    result = smp.fit(model_of(RATES), log, "lam,mu")
    assert result.parameters == pytest.approx({"lam": 3 / 18, "mu": 1}, rel=1e-4)
    assert "order that the model allows" in result.warnings[0]
