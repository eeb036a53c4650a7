"""Tables of lives and of work orders, as people keep them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import smp
from smp.formats.tabular.field_data import read_lives
from smp.formats.tabular.lives import ReadingOptions

INF = np.inf
ORDERS = """\
Job;Asset;Type;Start;Finish
1;A;CM;01.03.2024 00:00;01.03.2024 10:00
2;A;PM;13.03.2024 00:00;13.03.2024 04:00
3;B;CM;02.03.2024 00:00;03.03.2024 00:00
4;B;CM;20.03.2024 00:00;
5;A;CM;15.03.2024 04:00;15.03.2024 10:00
"""


@pytest.fixture
def read(tmp_path):
    def reader(text, chosen=(), **options):
        (path := tmp_path / "table.csv").write_text(text.replace("|", "\n"), "utf-8")
        return read_lives(path, dict(chosen), ReadingOptions(**options), None)

    return reader


def ranges(lives):
    return [*zip(lives.lower.round(9).tolist(), lives.upper.round(9).tolist())]


def has_warning(data, words):
    return any(words in warning for warning in data.sheet.warnings)


@pytest.mark.parametrize(
    "text",
    [
        "Pump,Hours,Failed|A,120,1|B,80.5,0",
        "Pump,Operating hours,Failed?|A,120,yes|B,80.5,no",
        "time (h),censored|120,0|80.5,1",
        "Life [hrs];Status|120;F|80,5;S",
        "Hours run,Suspended|120,FALSE|80.5,TRUE",
        "hours,event|120,1.0|80.5,0.0",
        "hours,event|-,-|120,１|80.5,0e+00",
        "installed,failure date|45292,45297|45293.6458333333333,",
        "hours,Remark|120,failed|80.5,still running",
        "hours|120|80.5+",
        "Time,Unit,Failed|120,h,1|4830,min,0",
        "Hours (thousands),Failed|0.12,1|0.0805,0",
        "Hours (since new),Failed,Frequency (Hz)|120,1,50|80.5,0,60",
        "hours,Remark|1.2e+02,failed|80.5,running",
        "subject,start,stop (h),status|1,0,120,1|2,0,80.5,0",
        "hours|120|>80.5",
        "Times in hours||time,status|120,1|80.5,0",
        "time,failed|[h],|120,T|80.5,F",
        "time,failed|120:00,1|80:30,0",
        "time,failed|120 h,1|4830 min,0",
        "pump,hours,failed|A,120,1|B,80.5,0|Total,200.5,1|Average,100.25,0.5",
        "lower (h),upper (h)|120,120|80.5,",
        "lower,upper,hours|,,120|80.5,inf,",
        "hours,failures,suspensions|120,1,0|80.5,0,1",
        "installed,failure date|2024-01-01,2024-01-06|2024-01-02 15:30,",
    ],
)
def test_one_failure_and_one_survivor(read, text):
    data = read(text)
    assert ranges(data.lives) == [(120, 120), (80.5, INF)] and data.time_unit == "hours"


@pytest.mark.parametrize(
    ("text", "flag", "failed"),
    [
        ("time,status|5,2|7,1", "--failed status=2", "status=2"),
        ("time,event (0=failure)|5,0|7,1", "unclear", "event=0"),
        ("time,cens|5,1|7,0", "--failed cens=1", "cens=1"),
        ("time,Flag|5,0|7,1", "--failed Flag=0", "Flag=0"),
        ("time,failed|5,x|7,", "--failed failed=x", "failed=x"),
        ("time,failed|5,1|7,", "--failed failed=1", "failed=1"),
        ("time,Why ended|5,failure|7,sold", "--failed 'Why ended=failure'", "why ended=Failure"),
    ],
)
def test_an_unclear_status_is_refused_with_the_flag_that_settles_it(read, text, flag, failed):
    with pytest.raises(smp.ModelError, match=flag):
        read(text)
    assert ranges(read(text, {"failed": failed}).lives) == [(5, 5), (7, INF)]


def test_columns_with_other_headings(read):
    text = "Meter km,Gone,Bought at,Number|50,1,10,3|70,0,0,2|90,1,0,0"
    data = read(
        text, {"time": "meter km", "failed": "Gone", "entry": "Bought at", "count": "Number"}
    )
    assert (data.lives.entry.tolist(), data.lives.failures, data.lives.survivors) == ([10, 0], 3, 2)
    assert data.time_unit == "km" and data.sheet.warnings == []
    assert read("time,Site|5,0|7,1", {"failed": "all"}).lives.failures == 2
    with pytest.raises(smp.ModelError, match="unclear"):
        read("time,suspended|5,0|7,1", {"failed": "suspended"})


def test_units_of_time_are_converted(read):
    data = read("entry (weeks),days,failed|1,10,1|0,3,0", time_unit="hours")
    assert (data.lives.entry.tolist(), data.lives.lower.tolist()) == ([168, 0], [240, 72])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("time|5|7", "every life was read as ending in failure"),
        ("time,status|5,1|7,0", "if it marks a survivor, add --failed status=0"),
        ("time,failed,colour|5,1,red|7,0,blue", "'colour' was ignored"),
        ("entry,time,failed|1,5,1|,7,0", ":3: an empty 'entry'"),
        ("unit,start,finish|A,45292.5,45293|A,45400,45401", "--dates serial-days"),
        ("hours,failed,censored|5,1,0|7,1,1", ":3: this row counts as both"),
        ("pump,installed,failure date|A,2020-01-01,2020-09-01|A,2020-01-01,2021-06-01", "overlaps"),
        ("start,stop,event|1,5,1|0,7,0", "read as the ages"),
        ("time,failed|20240105,1|20240301,0", "look like dates"),
        ("pump,time,failed|" + "|".join(f"{p},{t},1" for p in "AB" for t in range(1, 6)), "totals"),
        ("installed,removed|2024-01-01,2024-02-01", "each removal was read as a failure"),
    ],
)
def test_what_is_assumed_is_said(read, text, warning):
    assert has_warning(read(text), warning)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Pump,Meter|A,5", ":1: .*lacks 'time'.*--time COLUMN"),
        ("hours,cycles,failed|5,7,1", ":1: .*choose with --time"),
        ("lower,count|5,7", "lacks 'upper'"),
        ("time,failed|5,1|-2,0", ":3: .*0 or more"),
        ("time,failed|5,1|,0", ":3: this row has no time"),
        ("time,failed|5,1|soon,0", ":3: 'soon' is not a number"),
        ("time,failed|2024-01-05,1", ":2: .*'installed'"),
        ("entry,time,failed|6,5,1", ":2: its entry.*after its end"),
        ("lower,upper|5,3", ":2: its 'upper' is below"),
        ("lower,upper,failed|5,,1", ":2: a failure needs an 'upper'"),
        ("time,failed,count|5,1,0.5", ":2: .*whole number"),
        ("time,failed", "no rows"),
        ("unit,time,state|1,0,working|1,5,broken|1,7,working", "log of states.*smp fit"),
        ("pump,time,event|A,1,failed|A,2,ok|A,5,failed|A,7,ok|A,9,failed", "log of states"),
        ("entry (km),time (miles),failed|1,2,1", "cannot be converted"),
        ("hours,failures,survivors|1,2,98|2,5,93|3,9,84", "running count"),
        ("Equipment,Type,Start,Duration (h)|A,CM,1,3|A,PM,9,2", "may be work orders"),
        (
            "unit,start date,end date,status|A,2020-01-01,2020-09-01,failed|B,2020-01-01,,ok",
            "'installed'",
        ),
        ("start,finish|1,2", "lack 'unit'"),
        (ORDERS.replace("PM", "Z2"), "--failure-type CM"),
        (ORDERS.replace("03.03.2024", "01.03.2024"), ":4: 'finish' is before 'start'"),
    ],
)
def test_errors_name_the_line_and_the_remedy(read, text, message):
    with pytest.raises(smp.ModelError, match=message):
        read(text)


def test_work_orders_become_lives_and_repair_times(read):
    data = read(ORDERS, failure_types=["cm"], until="2024-03-25")
    assert ranges(data.lives) == [(278, INF), (48, 48), (230, INF), (408, 408)]
    assert ranges(data.history.repairs) == [(10, 10), (6, 6), (24, 24), (120, INF)]
    assert data.history.planned_stops.tolist() == [4]
    assert data.history.operated.tolist() == [0, 278, 326, 0]
    assert data.history.operated_since_planned.tolist() == [0, 0, 48, 0]
    assert len(data.sheet.warnings) == 1 and has_warning(data, "'Job' was ignored")


def test_the_types_and_the_end_of_observation_are_assumed_aloud(read):
    data = read(ORDERS)
    assert ranges(data.lives)[2] == (110, INF)
    assert has_warning(data, "jobs of type 'CM'") and has_warning(data, "--until")
    early = read(ORDERS, until="15.03.2024 06:00", ignored_types=["PM"])
    assert ranges(early.lives) == [(330, 330), (294, INF)]
    assert ranges(early.history.repairs)[1] == (2, INF) and has_warning(early, "left out: 1")


def test_overlapping_jobs_are_one_stop_and_a_lost_finish_gives_no_life(read):
    jobs = "1,CM,0,10|1,PM,2,4|1,PM,8,12|1,PM,20,21|1,CM,20,23|1,CM,30,|1,PM,40,42|1,CM,41,45"
    data = read(f"unit,type,start,finish|{jobs}", until=50)
    assert ranges(data.lives) == [(8, 8), (7, 7), (5, INF)]
    assert ranges(data.history.repairs) == [(12, 12), (3, 3)]
    assert has_warning(data, "(4 in all) were joined") and has_warning(data, ":7: this job has no")


def test_dates_beside_times_of_day_and_hours_of_labour(read):
    header = "Equipment,Start date,Start time,End date,End time,Hours"
    data = read(f"{header}|A,1/2/24,08:00,1/2/24,09:30,3|A,13/2/24,09:30,14/2/24,00:00,9")
    assert ranges(data.lives) == [(288, 288)] and has_warning(data, "'Hours' was ignored")


def test_frames_arrays_and_workbooks_are_read_alike(tmp_path):
    frame = pd.DataFrame({"time": pd.to_timedelta([5, 7.5], "h"), "censored": [False, True]})
    book = openpyxl.Workbook()
    for row in (["Hours", "Failed"], [5, True], [7.5, False]):
        book.active.append(row)
    book.save(tmp_path / "lives.xlsx")
    ranged = {"lower": [5, 7.5], "upper": [5, None]}
    for source in (frame, tmp_path / "lives.xlsx", ranged, pd.DataFrame(ranged)):
        assert ranges(read_lives(source, {}, ReadingOptions(), None).lives) == [(5, 5), (7.5, INF)]
    times = pd.to_datetime(["2024-01-01", "2024-01-03", "2024-01-02", None])
    orders = pd.DataFrame({"unit": [1, 1], "start": times[:2], "finish": times[2:]})
    data = read_lives(orders, {}, ReadingOptions(until=pd.Timestamp("2024-01-05")), None)
    assert ranges(data.lives) == [(24, 24)] and ranges(data.history.repairs)[1] == (48, INF)


def test_the_end_of_observation_is_in_the_tables_zone_and_sees_ignored_jobs(read):
    zoned = "unit,start,finish|A,2024-01-01 00:00+10:00,2024-01-02 00:00+10:00"
    assert ranges(read(zoned, until="2024-01-03").lives) == [(24, INF)]
    looked_at = read("unit,type,start,finish|A,CM,0,1|A,look,9,10", ignored_types=["look"])
    assert ranges(looked_at.lives) == [(9, INF)]


def test_cancelled_jobs_and_jobs_that_were_never_closed(read):
    jobs = "CM,2024-01-01,2024-01-03,|PM,2024-01-02,,|CM,2024-01-04,2024-01-04,CAN"
    jobs += "|CM,2024-01-06,9999-12-31,"
    data = read("unit,type,start,finish,status|A," + jobs.replace("|", "|A,"), until="2024-01-07")
    assert ranges(data.lives) == [(72, 72)] and has_warning(data, ":4: cancelled")
    assert ranges(data.history.repairs) == [(48, 48), (24, INF)]


def test_a_scale_in_a_heading_is_not_a_unit(read):
    data = read("Cycles (thousands),failed|215,1")
    assert (data.time_unit, data.lives.lower[0]) == ("cycles", 215_000)


def test_a_row_of_data_does_not_pass_for_the_header(read):
    with pytest.raises(smp.ModelError, match=r":1: .*lacks 'time'"):
        read("pump,meter,state,cause|A,5,failed,life|B,7,failed,life")
