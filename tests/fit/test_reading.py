import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fpsolve import InputError
from fpsolve._fit.data.layout import Layout, layout_of
from fpsolve._fit.data.numbers import number, tidy
from fpsolve._fit.data.observations import arranged, read_observations
from fpsolve._fit.data.spreadsheet import parse_sheet

STATES = ("x", "y")
CLEAN = "t,x,y\n0,0.5,1200.25\n1.5,-0.25,\n2,3,0.001\n"
VALUES = [[0.5, 1200.25], [-0.25, np.nan], [3, 0.001]]
SAME = {
    "semicolons and decimal commas": "t;x;y\n0;0,5;1.200,25\n1,5;-0,25;\n2;3;1E-03\n",
    "quoted decimal commas": 't,x,y\n0,"0,5","1 200,25"\n"1,5","-0,25",NA\n2,3,"0,001"\n',
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": "# t   x     y\n0    0.5   1200.25\n 1.5 -0.25 nan\n2 3 1e-3\n",
    "a declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "a title and empty rows": 'Counts of x and y, "plot 3\n,,\n\n' + CLEAN.replace("\n", "\n,,\n\n"),
    "case, units and order": "Y (mg),Time [d],X_t\n1200.25,0,0.5\n#N/A,1.5,-0.25\n0.001,2,3\n",
    "extra columns": ',note,t,x,y,\n0,"a, b",0,0.5,1200.25,\n1,"c\nd",1.5,-0.25,-,\n2,,2,3,0.001,\n',
    "units, totals and a footnote": CLEAN.replace("y\n", "y\nd,mg,1/ml\n")
    + "Total,3.25,1200.251\nSource: us\n",
    "typeset numbers": 't,x,y\n0,½,"1,200.25"\n3/2,−1/4,n/a\n2,300%,1×10⁻³\n',
    "a short row and a repeated header": "t,x,y\n0,0.5,1200.25\nt,x,y\n1.5,-0.25\n2,3,0.001",
    "newest first": "t,x,y\n2,3,0.001\n1.5,-0.25,\n0,0.5,1200.25\n",
    "dates": "time,x,y\n2024-02-28,0.5,1200.25\n2024-02-29 12:00,-0.25,\n2024/03/01,3,0.001\n",
    "day first": "t;x;y\n28.02.2024;0,5;1200,25\n29.02.2024 12:00;-0,25;\n01.03.2024;3;0,001\n",
    "month first": "t,x,y\n2/28/2024 6:00 AM,0.5,1200.25\n2/29/2024 6:00 PM,-0.25,\n3/1/2024 6:00,3,0.001\n",
    "named months": "t,x,y\n28-Feb-2024,0.5,1200.25\n29 February 2024 12:00,-0.25,\n1 Mar 2024,3,0.001\n",
    "time zones": "t,x,y\n2024-02-28T00:00Z,0.5,1200.25\n2024-02-29T14:00+02:00,-0.25,\n2024-03-01,3,0.001\n",
}
REFUSED = {
    "t;x;y\n0;1,234;2,500\n": "line 2: '1,234' is ambiguous.*--decimal",
    "t;x;y\n0;1.234;2.500\n": "line 2: '1.234' is ambiguous",
    "t,x,y\n0,0,5,1,5\n": "line 2 has more cells.*decimal commas",
    "t;x;y\n0;0,5;1\n1;0.25;1\n": "line 3: '0.25'.*decimal mark",
    "t,x,y\n0,1,1\n1,<0.1,1\n": "line 3: '<0.1', for x, is not a number",
    "t,x,y\n0,1,1\n1,1e999,1\n": "line 3: '1e999'",
    "t,x,y\n01/02/2024,1,1\n": "line 2: the time '01/02/2024' is ambiguous",
    "t,x,y\n1/1/2024,1,1\n1/2/2024,1,1\n": "line 3: the time '1/2/2024' is ambiguous",
    "t,x,y\n13/1/2024,1,1\n1/14/2024,1,1\n": "line 3: the time '1/14/2024' is no full date",
    "t,x,y\n13/01/24,1,1\n": "line 2: the time '13/01/24' is ambiguous",
    "t,x,y\n12:30,1,1\n": "line 2: the time '12:30' is no full date",
    "t,x,y\n0,1,1\n0,2,2\n": "line 2 and line 3 have the same time",
    "t,x,y\n0,1,1\n,2,2\n": "line 3 has no time",
    "t,x,z\n0,1,1\n": "no column is headed 'y'.*z",
    "t,x,y,x\n0,1,1,1\n": "both stand for x",
    "t,time,x,y\n0,1,1,1\n": "both stand for the time",
    "0,1,1\n1,2,2\n": "no line near the top is a header",
    'note,t,x,y\n"a,0,1,1\nb,1,2,2\nc,2,3,3\nd,3,4,4\n': "line 2: a quote opens here",
    "t,x,y\n": "no observations",
    "\n\n": "empty",
    "PK\x03\x04...": "save the sheet as .xlsx or CSV",
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", states=STATES, **keywords):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return read_observations(tmp_path / "data.csv", states, layout_of(states, **keywords))

    return read


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_numbers(read, form):
    data = read(SAME[form])
    np.testing.assert_array_equal(data.values, VALUES)
    np.testing.assert_array_equal(data.times, [0, 1.5, 2])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings_and_line_ends(read, encoding):
    np.testing.assert_array_equal(read("Größe\r\n" + CLEAN.replace("\n", "\r\n"), encoding).values, VALUES)


@pytest.mark.parametrize("text", REFUSED)
def test_refusals_name_the_file_and_the_cause(read, text):
    with pytest.raises(InputError, match="data.csv: .*" + REFUSED[text]):
        read(text)


def test_the_decimal_mark_can_be_given(read):
    text = "x;y\n1,234;2,500\n"
    assert read(text, decimal="comma").values.tolist() == [[1.234, 2.5]]
    assert read(text, decimal="point").values.tolist() == [[1234, 2500]]


def test_one_column_with_decimal_commas(read):
    data = read("x\n0,5\n1,25\n", states=["x"])
    assert data.values.tolist() == [[0.5], [1.25]] and data.times is None


def test_a_state_called_t_in_capitals_is_not_the_time(read):
    data = read("t,T,E\n0,5,6\n1,7,8\n", states=["T", "E"])
    assert data.values.tolist() == [[5, 6], [7, 8]] and data.times.tolist() == [0, 1]


def test_series_are_told_apart(read):
    data = read("series,t,x,y\na,0,1,1\n,1,2,2\nb,0,3,3\na,2,4,4\n")
    assert data.values[:, 0].tolist() == [1, 2, 4, 3] and data.begins.tolist() == [True, False, False, True]


def test_named_columns():
    data = read_observations({"Time": [0, 1], "x": [1, None], "y": np.ma.masked_equal([9, 2], 9)}, STATES)
    np.testing.assert_array_equal(data.values, [[1, np.nan], [np.nan, 2]])
    for wrong in (
        {"x": [1], "y": [1, 2]},
        {"x": ["a"], "y": [1]},
        {"x": [np.inf], "y": [1]},
        np.ones((3, 2)),
    ):
        with pytest.raises(InputError):
            read_observations(wrong, STATES)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["", ",", " ", "'"]), st.booleans())
def test_numbers_come_back_exactly(value, group, comma):
    text = f"{value:,}".replace(",", group)
    text = text.translate(str.maketrans(",.", ".,")) if comma else text
    assert number(tidy(text), "," if comma else ".") == value


PIECES = [
    *',;\t|\n\n\n "#()%/.-e',
    "t",
    "x",
    "y",
    "series",
    "1",
    "0,5",
    "1.234",
    "2024-01-31",
    "1/2/2024 3:04",
    "²",
    "٣",
    "sep=",
]


@settings(max_examples=500, derandomize=True, deadline=None)
@given(
    st.sampled_from(["", "t,x,y\n", "x;y\n"]),
    st.lists(st.sampled_from(PIECES) | st.characters(), max_size=40),
)
def test_fuzzed_text_gives_numbers_or_a_refusal(header, pieces):
    with contextlib.suppress(InputError):
        data = arranged(parse_sheet(header + "".join(pieces), STATES, Layout()), STATES, None)
        assert data.known.any(axis=1).all() and not np.isinf(data.values).any()
