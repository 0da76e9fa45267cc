"""Tables as they are published: which column is the time, and what its cells mean."""

import datetime
import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fpsolve
from fpsolve import InputError
from fpsolve._fit.data.layout import layout_of
from fpsolve._fit.data.observations import read_observations

DATA = Path(__file__).parent / "data"
MONTHS = [datetime.date(1998 + k // 12, k % 12 + 1, 1) for k in range(3, 33)]
QUARTERS = MONTHS[::3]
DAYS = [datetime.date(1999, 12, 20) + datetime.timedelta(3 * k) for k in range(30)]
HOURS = [datetime.datetime(2023, 10, 29, 6) + datetime.timedelta(hours=7 * k) for k in range(30)]


def table(heading, cells, separator=","):
    rows = [f"{cell}{separator}{np.sin(k):.4f}" for k, cell in enumerate(cells)]
    return "\n".join([f"{heading}{separator}x", *rows])


def written(moments, form):
    return [m.strftime(form.replace("%q", str((m.month + 2) // 3))) for m in moments]


def days(moments):
    return [(moment - moments[0]) / datetime.timedelta(1) for moment in moments]


@pytest.fixture
def read(tmp_path):
    def read(text, states=("x",), **keywords):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return read_observations(tmp_path / "data.csv", states, layout_of(states, **keywords))

    return read


@pytest.mark.parametrize(
    "heading, moments, form",
    [
        *(
            ("t", DAYS, form)
            for form in ("%Y%m%d", "%d%b%Y", "%d-%b-%y", "%m/%d/%y", '"%b %d, %Y"', '"%A, %B %-d, %Y"')
        ),
        *(
            ("Month", MONTHS, form)
            for form in ("%Y-%m", "%Y%m", "%b %Y", "%B-%Y", "%Y %b", "%YM%m", "%b-%y", "%-m/%Y")
        ),
        *(("t", QUARTERS, form) for form in ("%YQ%q", "%Y-Q%q", "Q%q %Y", "%Y Qtr%q")),
        *(
            ("when", HOURS, form)
            for form in ("%Y-%m-%dT%H:%M:%S.000Z", "%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%d.%m.%Y %I %p")
        ),
        ("observation_date", MONTHS, "%Y-%m-%d"),
        ("", MONTHS, "%Y-%m-%d"),
        ("Date,Time", HOURS, "%d/%m/%Y,%H:%M"),
        ("Date,Time", HOURS, "%Y-%m-%d,%H.%M.%S"),
        ("<DATE>,<TIME>", HOURS, "%Y%m%d,%H%M%S"),
        ("Date,Time", HOURS, "%F,%H%M"),
        ("Date,Time,AM/PM", HOURS, "%F,%I:%M,%p"),
        ("#YY,MM,DD,hh,mm", HOURS, "%Y,%m,%d,%H,%M"),
        ("YEAR,MO,DY", DAYS, "%Y,%-m,%-d"),
        ("dt", HOURS, "%d%b%Y:%H:%M:%S"),
        ("", MONTHS, "%Y%m"),
        ("Uhrzeit,Datum", HOURS, "%H:%M:%S,%d.%m.%Y"),
        ("date,hour", HOURS, "%Y-%m-%d,%-H"),
        ("year,month,day,hour", HOURS, "%Y,%-m,%-d,%-H"),
        ("Day,Month,Year", DAYS, "%d,%b,%Y"),
        ("Year,Quarter", QUARTERS, "%Y,%q"),
        ("year,qtr", QUARTERS, "%Y,Q%q"),
        ("Year,Month", MONTHS, "%Y,%B"),
        ("year,doy", DAYS, "%Y,%-j"),
        ("Date,Year,Month", MONTHS, "%Y-%m-%d,%Y,%m"),
        ("Time", HOURS[:3], "%-H:%M:%S"),
        ("Month,Day", DAYS[-5:], "%-m,%-d"),
        ("week", [day + datetime.timedelta(4 * k) for k, day in enumerate(DAYS)], "%G-W%V"),
    ],
)
def test_dates_are_counted_in_days(read, heading, moments, form):
    data = read(table(heading, written(moments, form)))
    assert data.times == pytest.approx(days(moments), abs=1e-12)
    assert "in days from" in data.notes[0] and heading.split(",")[0].lstrip("#") in data.notes[0]
    assert data.values[:, 0] == pytest.approx(np.sin(range(len(moments))), abs=1e-4)


@pytest.mark.parametrize(
    "heading, cells, times, note",
    [
        ("Year", range(1821, 1851), range(1821, 1851), "the column 'Year', in years"),
        ("month", range(30), range(30), "the column 'month', in months"),
        ("time (h)", range(30), range(30), "the column 'time (h)', in h."),
        ("days_since_start", range(30), range(30), "in days"),
        ("", range(1821, 1851), range(1821, 1851), "the column 1"),
        ("t", [f"{y}/{y + 1}" for y in range(1890, 1910)], range(1890, 1910), "in years"),
        ("Year", [f"{y}–{(y + 1) % 100:02}" for y in range(2000, 2010)], range(2000, 2010), "in years"),
        ("T", range(30), range(30), "the column 'T'"),
        ("day,T", [f"{k},{np.cos(k):.2f}" for k in range(30)], range(30), "the column 'day'"),
        ("t,date", [f"{k * k},{day}" for k, day in enumerate(DAYS)], np.arange(30) ** 2, "the column 't'"),
        ("t", [f"{k}/2000" for k in range(1, 40)], np.arange(1, 40) / 2000, None),
        ("t", range(200_001, 200_101), range(200_001, 200_101), None),
        ("t", range(1_700_000_000, 1_700_003_600, 60), range(1_700_000_000, 1_700_003_600, 60), None),
        *(
            ("time", [f"{t:.{digits}f}" for t in times], times.round(digits), None)
            for times, digits in [
                (1950 + np.arange(40) / 12, 3),
                (1950 + np.arange(40) / 4, 2),
                (1950 + np.arange(40) / 10, 1),
            ]
        ),
    ],
)
def test_numbers_keep_their_unit(read, heading, cells, times, note):
    data = read(table(heading, cells))
    assert data.times == pytest.approx(list(times), rel=1e-15)
    assert note in data.notes[0] if note else not data.notes


@pytest.mark.parametrize(
    "heading, cells, cause, keywords, times",
    [
        (
            "t",
            written(MONTHS, "%d/%m/%Y"),
            r"1998-04-01 \(--time-format dmy\) or 1998-01-04",
            {"time_format": "dmy"},
            days(MONTHS),
        ),
        ("t", ["13/01/24", "15/01/24"], "2013-01-24.* or 2024-01-13", {"time_format": "dmy"}, [0, 2]),
        ("t", written(MONTHS, "%Y.%m"), "ym.* or a number", {"time_format": "ym"}, days(MONTHS)),
        (
            "t",
            [f"{m.year + m.month / 100:.6g}" for m in MONTHS],
            "or a number",
            {"time_format": "ym"},
            days(MONTHS),
        ),
        ("t", written(QUARTERS, "%Y.%q"), "yq.* or a number", {"time_format": "yq"}, days(QUARTERS)),
        ("t", written(QUARTERS, "%Y%q"), "yq.* or a number", {"time_format": "yq"}, days(QUARTERS)),
        ("t", written(QUARTERS, "%Y-%q"), "ym.* or .*yq", {"time_format": "yq"}, days(QUARTERS)),
        ("t", written(DAYS, "%Y%j"), "yj.* or a number", {"time_format": "yj"}, days(DAYS)),
        ("t", written(DAYS[5:], "%y%m%d"), "ymd.* or a number", {"time_format": "ymd"}, days(DAYS[5:])),
        ("t", written(DAYS, "%d%m%Y"), "dmy.* or a number", {"time_format": "dmy"}, days(DAYS)),
        (
            "t",
            [*range(201545, 201554), *range(201601, 201609)],
            "yw.* or a number",
            {"time_format": "yw"},
            7 * np.arange(17),
        ),
        ("t", range(200001, 200009), "or a number", {"time_format": "number"}, range(200001, 200009)),
        (
            "t",
            [f"{k}/2000" for k in range(1, 9)],
            "or a number",
            {"time_format": "number"},
            np.arange(1, 9) / 2000,
        ),
        (
            "t",
            range(20100101, 20100141),
            "'20100132' is no date",
            {"time_format": "number"},
            range(20100101, 20100141),
        ),
        ("t", ["Jan-15", "Feb-15", "Mar-15"], "a day without its year", {"time_format": "my"}, [0, 31, 59]),
        ("T", ["3", "1", "2"], "in no order.*--time T", {"time": "T"}, [1, 2, 3]),
        ("day,T", ["0,10", "1,11", "2,12"], "--time day or --time T", {"time": "day"}, [0, 1, 2]),
        (
            "start,end",
            [f"{a},{b}" for a, b in zip(DAYS, MONTHS[::-1], strict=True)],
            "may each be the time",
            {"time": 1},
            days(DAYS),
        ),
        (
            "Date,Time",
            written(HOURS, "%F,%-H%M"),
            "may each be the time|same time",
            {"time": "Date,Time"},
            days(HOURS),
        ),
    ],
)
def test_what_is_ambiguous_is_refused_until_an_option_settles_it(
    read, heading, cells, cause, keywords, times
):
    with pytest.raises(InputError, match=cause):
        read(table(heading, cells))
    assert read(table(heading, cells), **keywords).times == pytest.approx(list(times), abs=1e-12)


@pytest.mark.parametrize(
    "cells",
    [
        [*written(DAYS, "%F"), "2000-02-30"],
        [*written(DAYS, "%Y%m%d"), "20000230"],
        [*(f"{y}/{y + 1}" for y in range(1800, 1810)), "1810/1812"],
        written(MONTHS, "%d/%m/%Y"),
        written(HOURS, "%H:%M"),
        written(HOURS, "%H:%M:%S"),
        ["2000-01-01"] * 5,
    ],
)
@pytest.mark.parametrize("heading", ["t", "sampled"])
def test_dates_that_cannot_be_read_are_neither_numbers_nor_draws(read, heading, cells):
    with pytest.raises(InputError, match=r"line \d+|no order"):
        read(table(heading, cells))
    assert read(table(heading, cells), time="none").times is None


@pytest.mark.parametrize("heading", ["tag", "rain_per_day", "id", "period"])
def test_other_columns_leave_draws_as_they_are(read, heading):
    assert read(table(heading, range(1, 30))).times is None


@pytest.mark.parametrize(
    "text, times",
    [
        ("YEAR,WEEK,x\n2014,52,1\n2014,53,2\n2015,1,3\n", [0, 7, 14]),  # no week of ISO's
        ("year_week,x\n2021-01,1\n2021-02,2\n2021-03,3\n", [0, 7, 14]),
        ("Year,Month,x\n1999,12,1\n2000,1,2\n,2,3\n", [0, 31, 62]),
        ("Date,x\n45231,1\n45235,2\n45247.5,3\n", [0, 4, 16.5]),
        ("Age (yr BP),x\n0,3\n20,2\n40,1\n", [-40, -20, 0]),
        ("Time (ka),x\n0,3\n20,2\n40,1\n", [-40, -20, 0]),
        (",x\n0 days 00:00:00,1\n0 days 12:00:00,2\n1 days 06:00:00,3\n", [0, 0.5, 1.25]),
        ("Time,x\n0 sec,1\n0.5 sec,$2\n1.5 sec,0.3D+01\n", [0, 0.5, 1.5]),
        (",x\n2020-01-06/2020-01-12,1\n2020-01-13/2020-01-19,2\n2020-01-20/2020-01-26,3\n", [0, 7, 14]),
        ("#! FIELDS time x\n#! SET a 1\n0 1\n1 2\n2 3\n", [0, 1, 2]),
        ("Time (s)  x  y\n0  1  9\n1  2\n2  3  9\n", [0, 1, 2]),
        ("datetime\tx\n20d\t14n\nunit\tm\n2020-01-01\t1\n2020-01-02\t2\n2020-01-04\t3\n", [0, 1, 3]),
    ],
)
def test_tables_of_archives_and_instruments(read, text, times):
    data = read(text)
    assert data.times.tolist() == times and data.values[:, 0].tolist() == [1, 2, 3]


def test_the_unit_of_dates_can_be_chosen(read):
    text = table("Month", written(MONTHS, "%Y-%m"))
    assert read(text, time_unit="years").times == pytest.approx(np.arange(30) / 12)
    assert read(text, time_unit="hour").times == pytest.approx(24 * np.array(days(MONTHS)))
    with pytest.raises(InputError, match="--time-unit: this is for dates"):
        read(table("t", range(5)), time_unit="year")


@pytest.mark.parametrize(
    "text, keywords",
    [
        ('"t" "x"\n"1" 0 5\n"2" 2 6\n"3" 4 7\n', {}),
        ('"t","x"\n"a",0,5\n"b",2,6\n"c",4,7\n', {}),
        ("t\tx\n1\t0\t5\n2\t2\t6\n3\t4\t7\n", {}),
        ('"","t","x"\n"1",0,5\n"2",2,6\n"3",4,7\n', {}),
        ('"x"\n"2000-01-01" 5\n"2000-01-03" 6\n"2000-01-05" 7\n', {}),
        ("Lynx pelts\nwhen,Lynx (n),Hare\n0,5,1\n2,6,1\n4,7,1\n", {"time": "when", "columns": ["x=lynx"]}),
        ("a b x\n0 5 1\n2 6 1\n4 7 1\n", {"time": "a", "columns": {"x": "b"}}),
        ("0;9;5,0\n2;9;6,0\n4;9;7,0\n", {"time": 1, "columns": {"x": 3}}),
        ("# notes, 2 of them\n# a  b\n  0  5\n  2  6\n  4  7\n", {"time": 1, "columns": "2"}),
        ("2000,1,1,5\n2000,1,3,6\n2000,1,5,7\n", {"time": "1,2,3", "columns": "x=4"}),
        ("t,x\n0,5\n1,-999\n2,6\n3,n.d.\n4,7\n", {"missing": [-999.0, "n.d."]}),
    ],
)
def test_row_names_and_named_columns(read, text, keywords):
    data = read(text, **keywords)
    assert data.times.tolist() == [0, 2, 4] and data.values[:, 0].tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    "text, keywords, cause",
    [
        ("Year,Sea lions\n1,5\n2,6\n", {}, "as in --column x='Sea lions'"),
        ("1,5\n2,6\n", {}, "--time 1 --column x=2"),
        ("t,x\n1,0,5\n2,0,7\n3,1,2\n", {}, "more cells than the header"),
        ("t x\n1 0.5 7\n2 0.4 8\n", {}, "more cells than the header"),
        ("t,x\n1,5\n2,6\n", {"time": "tt"}, "--time: there is no column 'tt'"),
        ("t,x\n1,5\n2,6\n", {"columns": "y=x"}, "'y=x' is not STATE=COLUMN"),
        ("t,x\n1,5\n2,6\n", {"columns": "x=t", "time": "t"}, "named twice"),
        ("site,Year,x\na,1,5\nb,1,6\n", {}, "the same time.*'Year'.*--series"),
        ("date_seen,x\n2000-01-01,5\n2000-01-02 6\n2000-01-03,7\n", {}, "line 3 is not split"),
        ("Year   x     y\n1990   1.0   50\n1991         51\n", {}, "line 3 has an empty cell"),
        ("Water Year,Month,x\n2000,11,1\n2000,12,2\n2000,1,3\n", {}, "in no order"),
        ("Date,time,x\n2000-01-01,9,1\n2000-01-01,17,2\n2000-01-02,8,3\n", {}, "may each be the time"),
        ("TIME_PERIOD,x\n2020-S1,1\n2020-S2,2\n", {}, "no full date"),
        (table("t", range(12)) + "\n12,9999", {}, "--missing 9999"),
        (table("t", range(12)) + "\n12,-99.99", {}, "line 14: x is -99.99.*--missing -99.99"),
    ],
)
def test_a_refusal_names_the_option(read, text, keywords, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **keywords)


def test_runs_and_unobserved_states_by_option(read):
    data = read(
        "site,Year,n\na,1,5\nb,1,6\na,2,7\n", ("x", "y"), series="site", columns={"x": "n", "y": None}
    )
    np.testing.assert_array_equal(data.values, [[5, np.nan], [7, np.nan], [6, np.nan]])
    assert data.begins.tolist() == [True, False, True]


def test_dates_in_named_columns():
    for column in (
        DAYS,
        np.array(DAYS, "M8[ns]"),
        written(DAYS, "%F"),
        list(map(int, written(DAYS, "%Y%m%d"))),
    ):
        data = read_observations({"seen": column, "x": np.arange(30.0), "plot": "A"}, ("x",))
        assert data.times.tolist() == days(DAYS)
    years = [type("Period", (), {"__str__": lambda _, year=year: str(year)})() for year in (2020, 2021)]
    assert read_observations({"Year": years, "x": [1, 2]}, ("x",)).times.tolist() == [2020, 2021]
    data = read_observations({"t": np.arange(0, 48, 12).astype("m8[h]"), "x": np.ones(4)}, ("x",))
    assert data.times.tolist() == [0, 0.5, 1, 1.5]


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "counts.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Counts")
    for row in (["Survey of 2023"], [], ["Date", "Time", "Voles", None]):
        sheet.append(row)
    for k, moment in enumerate(HOURS):
        sheet.append([moment.date(), moment.time(), [1234, 0.125, "#N/A", "2.5"][k % 4]])
    book.save(path)
    data = read_observations(path, ("x",), layout_of(("x",), columns="x=Voles"))
    assert data.times == pytest.approx([t for k, t in enumerate(days(HOURS)) if k % 4 != 2])
    assert data.values[:3, 0].tolist() == [1234, 0.125, 2.5] and "sheet 'Counts'" in data.notes[0]
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="Choose one with --sheet"):
        read_observations(path, ("x",), layout_of(("x",), columns="x=Voles"))
    assert (
        len(read_observations(path, ("x",), layout_of(("x",), columns="x=Voles", sheet="counts")).times) == 23
    )
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="cannot be read as an .xlsx workbook"):
        read_observations(path, ("x",))


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.dates(datetime.date(1700, 1, 1), datetime.date(2100, 1, 1)),
    st.lists(st.integers(1, 400), min_size=2, max_size=20),
    st.sampled_from(
        ["%Y%m%d", "%F", "%d/%m/%Y", "%-m/%-d/%Y", "%d.%m.%Y", "%d %B %Y", "%b %-d %Y", "%Y/%m/%d"]
    ),
)
def test_dates_come_back_or_are_refused_as_ambiguous(start, gaps, form):
    moments = [start + datetime.timedelta(int(gap)) for gap in np.cumsum(gaps)]
    try:
        times = read_observations({"seen": written(moments, form), "x": gaps}, ("x",)).times
    except InputError as error:
        assert "ambiguous" in str(error) and all(moment.day <= 12 for moment in moments)
    else:
        assert times.tolist() == days(moments)


@pytest.mark.parametrize(
    "model, file, tol, expected, note",
    [
        ("walk", "monthly_iso", None, {"s": 0.177}, "per day"),
        ("walk", "monthly_yyyymmdd", None, {"s": 0.177}, "per day"),
        ("ou", "winters", 0.05, {"k": 0.57, "s": 0.21}, "in years"),
        ("ou", "T_is_temperature", 0.05, {"s": 0.191}, "'day', in days"),
    ],
)
def test_published_forms_give_the_right_estimates(model, file, tol, expected, note):
    result = fpsolve.fit(DATA / f"{model}.toml", DATA / f"{file}.csv", list(expected), tol=tol)
    assert {name: result[name].value for name in expected} == pytest.approx(expected, rel=0.02)
    assert result.status == 0 and note in result.message and result.message in str(result)


@pytest.mark.parametrize(
    "file, times",
    [("month_slash_year", [0, 31, 60]), ("year_month", [0, 31, 60]), ("r_write_table", [0, 1, 2])],
)
def test_published_forms_are_read(file, times):
    data = read_observations(DATA / f"{file}.csv", ("x",))
    assert data.times[:3].tolist() == times and data.values[:3, 0].tolist() == [1, 1.0328, 0.9336]


def test_standard_errors_stay_finite_where_the_interval_has_no_end():
    result = fpsolve.fit(DATA / "ou_40_rows.toml", DATA / "ou_40_rows.csv", "k,m,s", tol=0.01)
    x = read_observations(DATA / "ou_40_rows.csv", ("x",)).values[:, 0]
    # The model is an autoregression, whose slope is exp(-k/2).
    slope = np.polyfit(x[:-1], x[1:], 1)[0]
    k = json.loads(result.to_json())["quantities"]["k"]
    assert k["error"] == "inf" and k["value"] == pytest.approx(-2 * np.log(slope), rel=0.01)
    assert k["standard_error"] == pytest.approx(2 * np.sqrt((1 - slope**2) / 39) / slope, rel=0.2)
