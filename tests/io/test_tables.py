import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from w2lib.io import read_traces

CLEAN = "time,Süd,N\n0.0,1.5,-2\n0.5,2.5,3\n1.0,-0.25,4\n"
SEMI = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_traces(path, **options)

    return read


def table(times, header="time"):
    return f"{header},a\n" + "".join(f"{time},{i}\n" for i, time in enumerate(times))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        SEMI,
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\n\n", "\n,,\n", ",\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", " , ", "   ")),
        gzip.compress(CLEAN.encode(), mtime=0),
        "Survey 7, line 2\nRate,2\n\n" + CLEAN,
        "sep=;\nSurvey;;\n" + SEMI,
        "# " + CLEAN + "# end\n",
        CLEAN.replace("-", "−").rstrip(),
        "time,Süd,N\nms,m/s,m/s\n0,1.5,-2\n500,2.5,3\n1000,-0.25,4\n",
        "Süd,t_ms,N\n1.5,0,-2\n2.5,500,3\n-0.25,1000,4\n",
        ",time,Süd,N\n0,0.0,1.5,-2\n1,0.5,2.5,3\n2,1.0,-0.25,4\n",
        CLEAN.replace("time", "Время"),
    ],
)
def test_saved_forms_read_like_the_clean_table(read, content):
    traces = read(content)
    assert traces.names == ("Süd", "N")
    assert_array_equal(traces.times, [0, 0.5, 1])
    assert_array_equal(traces.data, [[1.5, 2.5, -0.25], [-2, 3, 4]])
    assert np.isnat(traces.starts).all()


def test_numeric_names_and_no_names(read):
    assert read("Shot 1,,\noffset,10,20\n0,1,2\n1,3,4\n").names == ("10", "20")
    assert read("0,1,2\n1,3,4\n").names == ("column 2", "column 3")


def test_a_guessed_code_page_is_announced(read):
    with pytest.warns(UserWarning, match="encoding="):
        assert read(CLEAN.encode("cp1252")).names[0] == "Süd"
    assert read(CLEAN.replace("Süd", "Юг").encode("cp1251"), encoding="cp1251").names[0] == "Юг"


def test_ambiguous_marks_need_an_option(read):
    content = "t;a\n0;1,234\n1;2,500\n"
    with pytest.raises(ValueError, match="1,234.*decimal="):
        read(content)
    assert_array_equal(read(content, decimal=",").data, [[1.234, 2.5]])
    assert_array_equal(read(content, decimal=".").data, [[1234, 2500]])


@pytest.mark.parametrize(
    ("form", "options"),
    [
        ("2024-02-01T12:00:0{}.25Z", {}),
        ("2024-02-01 13:00:0{}.250+01:00", {}),
        ("2024/02/01 12:00:0{}.25 UTC", {}),
        ('"01.02.2024 12:00:0{},25"', {}),
        ("1/2/2024 12:00:0{}.25", {"dayfirst": True}),
        ("2/1/2024 12:00:0{}.25 PM", {"dayfirst": False}),
        ("1 Feb 2024 12:00:0{}.25", {}),
    ],
)
def test_timestamps(read, form, options):
    traces = read(table(form.format(i) for i in range(3)), **options)
    assert_array_equal(traces.times, [0, 1, 2])
    assert traces.starts[0] == np.datetime64("2024-02-01T12:00:00.25")


def test_date_column_and_midnight(read):
    dated = read("date,time,a\n02/13/2024,23:59:59,1\n02/14/2024,00:00:00,2\n")
    assert dated.starts[0] == np.datetime64("2024-02-13T23:59:59")
    assert_array_equal(read(table(["23:59:59", "00:00:00", "00:00:01"])).times, [0, 1, 2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,a\n", "without data"),
        (CLEAN[:-3], "line 4 is cut short"),
        (CLEAN + "\0" * 9, "damaged"),
        (CLEAN.encode("utf-16")[:-1], "damaged"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-6], "truncated"),
        (CLEAN.replace("2.5", "2,5"), "line 3 has a stray separator"),
        (CLEAN.replace("2.5", "high"), "'Süd' has text: line 3.*select="),
        (CLEAN.replace("2.5", ""), "'Süd' has a gap.* 0.5 s.*fill="),
        (CLEAN.replace("2.5", "inf"), "'Süd' has a gap"),
        (CLEAN.replace("0.0", "#DIV/0!"), "line 2 holds '#DIV/0!'"),
        (table(["", "", 2, 3, 4]), "line 2 has no time"),
        (table(["", 1, 2, 3], "x"), "line 2 has no time"),
        (SEMI.replace("1,5", "1.5"), "mixes decimal marks"),
        (table([45323.5, 45323.500011574]), "spreadsheet's date"),
        ("t,a,b\n0,1,\n1,2,\n", "'b' has no usable samples.*select="),
        (table([3, 2, 1]), "do not increase at line 3"),
        (table([0, 1, 2, 2, 3]), "overlap from 2 s"),
        (table([0, 1, 2, 3.3, 4.3, 5.3, 6.3, 7.31]), "not evenly spaced: line 5"),
        (table([0, 1, 2], "sample"), "sampling_rate="),
        (table(f"1/2/2024 12:00:0{i}" for i in range(3)), "dayfirst="),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_named_options_mend(read):
    assert read(CLEAN.replace("2.5", ""), fill="interpolate").data[0, 1] == 0.625
    assert read(CLEAN.replace("2.5", "high"), select="N").names == ("N",)
    assert_array_equal(read(table([0, 1, 2], "sample"), sampling_rate=2).times, [0, 0.5, 1])
    assert_array_equal(read(table([0, 1, 2, 2, 3]), fill=-1).data, [[0, 1, -1, 4]])


@pytest.mark.parametrize("rate", [80, 128, 250])
def test_times_with_too_few_digits_need_the_rate(read, rate):
    content = table(f"{i / rate:.2f}" for i in range(200))
    with pytest.raises(ValueError, match="too few digits.*sampling_rate="):
        read(content)
    traces = read(content, sampling_rate=rate)
    assert_allclose(traces.times, np.arange(200) / rate, atol=1e-12)
    assert_array_equal(traces.data[0], np.arange(200))


@settings(derandomize=True, max_examples=20, deadline=None, database=None)
@given(
    rate=st.sampled_from([3, 30, 60, 100, 128, 250, 300, 400, 1000]),
    form=st.sampled_from([".3f", ".6f", "g", ".17g"]),
    count=st.integers(40, 300),
    lost=st.integers(1, 38),
)
def test_rounding_is_no_gap_but_a_missing_row_is(read, rate, form, count, lost):
    times = [format(i / rate, form) for i in range(count)]
    assert_allclose(read(table(times)).times, np.arange(count) / rate, atol=1e-3)
    del times[lost]
    with pytest.raises(ValueError, match="gap"):
        read(table(times))
    assert np.flatnonzero(read(table(times), fill=-1).data[0] == -1).tolist() == [lost]


@settings(derandomize=True, max_examples=20, deadline=None, database=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=9))
def test_samples_survive_exactly(read, values):
    rows = "".join(f"{i / 4};{value!r}\n" for i, value in enumerate(values))
    assert read("t;a\n" + rows.replace(".", ",")).data[0].tolist() == values
