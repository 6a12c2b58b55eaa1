"""Reading what a program wrote: the right numbers for y at the rows of x, or our own error."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcal._external.outputs import Selection, Wanted, as_table
from jaxcal._external.printout import MAX_BYTES, find_tables, read_printout

TIME = {"time": [0.5, 1.5]}
BOTH = ("temp", "pres")
RIGHT = [[10, 1], [20, 2]]


def select(tables, x, y, along=None):
    """`y` is the names of the outputs, or their number."""
    wanted = Wanted(None, y) if isinstance(y, int) else Wanted(y, len(y))
    selection = Selection({name: np.array(c) for name, c in x.items()}, wanted, along)
    found = selection.from_tables(tables(selection.names))
    return np.column_stack(list(found.values())) if isinstance(found, dict) else found


def read(text, x=TIME, y=BOTH, along=None):
    content = text if isinstance(text, bytes) else text.encode()
    return select(lambda names: find_tables(content, names), x, y, along)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1.5 2\n3 4e-103\n", None),
        ("a b\nkg kg\n1.5 2\n3 4e-103\n", ["a", "b"]),
        ("a,b\nPa,K\n1.5,2\n3,4e-103\n", ["a", "b"]),
        ("a (Pa) b [K]\n--- ---\n1.5 2\n3 4e-103\n", ["a (Pa)", "b [K]"]),
        ("Solver starts\na b\n1.5 2\n3 4e-103\n2 warnings\n", ["a", "b"]),
        ("\ufeffa,b\r\n1.5,2,\r\n3,4e-103,\r\n", ["a", "b"]),
        ("Solver 2.0 starts\n# a  b\n  0.15D+01 2.\n\n 3 4.0-103\ndone in 3 s\n", ["a", "b"]),
        ('"a b";c\n1.5;2\n3;4e-103', ["a b", "c"]),
    ],
)
def test_a_table_with_no_names_to_go_by(text, names):
    assert find_tables(text.encode())[0].header == names
    assert read(text, {}, 2).tolist() == [[1.5, 2], [3, 4e-103]]


@pytest.mark.parametrize(
    "text",
    [
        *("", "1\n*****\n3", "1 2\n3", "1\nNaN", "n/a,1\n2,3", "a;b\n1,5;2,5", "1\n1e999"),
        *("a\n1\n*****\n3", "a b\n1 2\nc d\n3 4", "a b\n1 2,5\n3 4,5", "a b\n1 2\n... ...\n3 4"),
    ],
)
def test_a_broken_table_is_a_failure(text):
    with pytest.raises(ValueError, match=r"the row|no row|finite number|outside its first"):
        read(text, {}, 1)


@pytest.mark.parametrize(
    "text",
    [
        "pres,temp\nPa,K\n1,10\n2,20",
        "pres temp\ninH2O Rankine\n1 10\n2 20",
        "pres temp\n1 K\n1 10\n2 20",
        "TIME PRES TEMP\n(s) (Pa) (K)\n==== ==== ====\n0.5 1 10\n1.5 2 20",
        "time/s pres[Pa] temp(°C)\n0.5 1 10\n1.5 2 20".encode("cp1252"),
        "time_s\tpres (Pa)\ttemp (K)\n0.5\t1\t10\n1.5\t2\t20".encode("utf-16"),
        "+------+------+\n| pres | temp |\n+------+------+\n| 1 | 10 |\n| 2 | 20 |\n+------+",
        'VARIABLES = "pres", "temp"\nZONE I=2\n1. 10.\n2. 20.',
        ',pres,note,temp,spare\n0,1,ok,10,nan\n1,2,"late, slow",20,\n',
        "date time pres temp\n01/02/2024 0.5 1 10\n01/02/2024 1.5 2 20",
        "time pres temp\n1.5 2 20\n1.0 7 7\n0.5 1 10",
        "time pres temp\n0.5 1 10\n- 1 -\n\fRun 7   Page 2\ntime pres temp\n1.5 2 20\n",
        "time pres temp\n0.5 1 10\nWarning: step halved\n1.5 2 20\n",
        "time pres\n0.5 1\n1.5 2\n\ntime temp\n0.5 10\n1.5 20\n",
        "iter res norm\n1 0.5 3\n2 0.1 3\ntime pres temp\n0.5 1 10\n1.5 2 20\na b c\n0.5 7 7",
        "solving for temp\nstep 1 0.25\npres temp\n1 10\n2 20",
        "time pres temp junk\n0.5 1.0E+00 1.0E+01-3.0E+00\n1.5 2.0E+00 2.0E+01-3.0E+00",
        "\x1b[1mpres temp\x1b[0m\n1 10\n2 20",
        "0.5 10 1\n1.5 20 2",
        "Total time\ntemp = 3\n10, 1\n20, 2\n*******",
        "# pres temp\n1.0,10\n2.0,20\nconverged, 3",
        "Columns are the temp and then the pres\n10 1\n20 2",
        pytest.param("x" * 200_000 + "\npres,temp\n1,10\n2,20\n" + "1" * 200_000 + "x,", id="long"),
    ],
)
def test_columns_and_rows_are_matched_by_name(text):
    assert read(text).tolist() == RIGHT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p T\n1 10\n2 20", "y has 'temp', 'pres'"),
        ("pres temp (C) temp (K)\n1 10 283\n2 20 293", "could each be 'temp'"),
        ("Columns are the pres and then the temp\n1 10\n2 20", "casts doubt on the order"),
        ("time pres temp\n0.4 1 10\n1.4 2 20", r"no row for time = 0\.5.*along="),
        ("time pres temp\n0 1 10\n1 1 10\n2 2 20", r"no row for time = 0\.5"),
        ("time pres temp\n0.5 1 10\n1.5 2 20\n0.5 3 30", "2 different rows for time"),
        ("time pres temp\n00:30 1 10\n01:30 2 20", "'time' has '00:30'"),
        ("time pres temp\n0.5 1 10\n1.0 3\n1.5 2 20", "the row '1.0 3' on line 3"),
        ("time pres temp\n0.5 1 10\n1.5 2 ****", r"'temp' has '\*\*\*\*'"),
        ("time;pres;temp\n0,5;1;10\n1,5;2;20", "'time' has '0,5'"),
        ("pres temp\n1 10\n2 20\n3 30", "3 rows for the 2 of x"),
        ("1 2 3 4\n5 6 7 8", "4 columns with no header"),
    ],
)
def test_contradictions_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_names_that_only_look_alike():
    spice = "Index time v(in) v(out) vm#branch\n0 0.5 7 10 1\n1 1.5 7 20 2"
    assert read(spice, TIME | {"v": [3, 4]}, ("V(out)", "i(Vm)")).tolist() == RIGHT
    assert read("T t\n10 0.5\n20 1.5", {"t": [1.5, 0.5]}, ("T",)).tolist() == [[20], [10]]
    assert read("v\n10\n20\n*****", TIME, ("v",)).tolist() == [[10], [20]]
    for text in ("time v\n1.5 20\n0.5 10", "time\n10\n20"):
        assert read(text, TIME, ("time",)).tolist() == [[10], [20]]
    assert read("T p\n10 1\n20 2", {"t": [0.5, 1.5]}, 2).tolist() == RIGHT
    assert read("a flow rate\n1 10\n2 20", TIME, ("flow rate", "a")).tolist() == RIGHT
    assert read("Index time out\n0 0.5 10\n1 1.5 20", TIME, ("y",)).tolist() == [[10], [20]]
    with pytest.raises(ValueError, match=r"y has 'temp \(C\)'"):
        read("pres  temp (K)\n1 283\n2 293", TIME, ("temp (C)", "pres"))


def test_rows_are_matched_by_labels_and_repeats_share_one():
    x = {"site": ["B", "A", "B"], "time": [1.0, 1.0, 1.0]}
    text = "site time v\nA 1 10\nA 2 11\nB 1 20\nB 2 21"
    assert read(text, x, ("v",)).ravel().tolist() == [20, 10, 20]


@pytest.mark.parametrize("form", [".2f", ".3g", "g", ".6e", ".17g"])
@pytest.mark.parametrize("time", [np.linspace(0, 1, 30), np.geomspace(1, 1e9, 23)])
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_a_rounded_echo_is_no_contradiction(form, time, dtype):
    rows = [f"{t:{form}} {k}" for k, t in enumerate(time)]
    found = read("\n".join(["time v", *rows[::-1]]), {"time": time.astype(dtype)}, ("v",))
    assert found.ravel().tolist() == list(range(len(time)))


@pytest.mark.parametrize(("step", "shift"), [(0.1, 0.1), (0.1, 0.004), (5, 0.4), (60, 1)])
@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_a_shifted_grid_is_a_contradiction(step, shift, origin):
    grid = origin + step * np.arange(20)
    text = "\n".join(["time v", *(f"{t:.12g} 1" for t in grid)])
    with pytest.raises(ValueError, match="no row for time"):
        read(text, {"time": grid + shift}, ("v",))


def test_along_interpolates_and_never_extrapolates():
    def along(text, **x):
        return read(text, x, ("v",), "time").ravel().tolist()

    assert along("time v\n0 0\n1 10\n3 50", time=[2, 0.25, 3, 0]) == [30, 2.5, 50, 0]
    assert along("3 50\n1 10\n0 0", time=[2]) == [30]
    assert along("time v\n0 0\n0.333333 6", time=[1 / 3]) == [6]
    assert along("time v\n0 0\n1 10\n2 nan", time=[0.5]) == [5]
    assert along("load time v\n1 0 0\n1 2 2\n5 0 0\n5 2 10", time=[1, 1], load=[5, 1]) == [5, 1]
    for text, message in [
        ("time v\n0 0\n1 10", r"from 0 to 1, but x has 1\.2.*not extrapolate"),
        ("time v\n1.5 0\n2 10", "not extrapolate"),
        ("time v\n0 0\n2 10\n1 7", "both rises and falls"),
        ("time v\n0 0\n1 nan\n2 10", "'v' has 'nan'"),
        ("time v\n0 0\n1.1 failed\n2 10", "the row '1.1 failed'"),
        ("time,v\n0,0\n#DIV/0!,3\n2,10", "the row '#DIV/0!,3'"),
        ("time v\n0 0\n1.1\n\ftime v\n2 10", "the row '1.1'"),
        ("t v\n0 0\n2 10", "along is 'time', but it wrote the columns 't', 'v'"),
    ]:
        with pytest.raises(ValueError, match=message):
            along(text, time=[1.2])


def test_what_read_returns_is_matched_like_a_table():
    def returned(result):
        return select(lambda names: [as_table(result)], TIME, BOTH).tolist()

    frame = pd.DataFrame({"Pres": [2, 1], "temp": [20, 10], "time": [1.5, 0.5], "note": "ok"})
    assert returned(frame) == returned(frame.set_index("time")) == RIGHT
    assert returned(frame.to_dict("list") | {"load": 3}) == returned(np.array(RIGHT)) == RIGHT
    for result, message in [
        (None, "read returned None"),
        ({"pres": [1, 2], "temp": [10, 20], "time": [0.5, 1, 1.5]}, "lengths"),
        ({"pres": np.ma.masked_equal([1, 2], 2), "temp": [10, 20]}, "needs a finite number"),
    ]:
        with pytest.raises(ValueError, match=message):
            returned(result)


def test_a_log_is_no_table_beside_one_with_words_in_its_rows():
    log = "Warning: temp is low\nSolver 2.1, (c) 1999\n**********\nThe title, page 1\n"
    found = read(log + "pres state temp time\n1.5 ok 20 0", {"time": [0.0]}, ("temp", "pres"))
    np.testing.assert_array_equal(found, [[20, 1.5]])


def test_output_past_the_limit_is_refused(tmp_path):
    with open(path := tmp_path / "out", "wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="out is past the limit of 64 MiB"):
        read_printout(path)


LOG = st.lists(
    st.sampled_from(
        [
            *("", "-----", "**********", "Solver 2.1, (c) 1999", "No. of Data Rows : 61"),
            *("elapsed time = 0.03", "Warning: temp is low", 'a "quote', "solving for temp"),
            *("step 3 converged after 12 iterations", "# 1 2 3", "Node Voltage", "out 1.5"),
        ]
    ),
    max_size=4,
)


@st.composite
def reports(draw):
    """The lines of a table in some program's style, its times, and its values of temp and pres."""
    count = draw(st.integers(1, 7))
    numbers = st.lists(st.floats(-1e9, 1e9), min_size=count, max_size=count)
    form = draw(st.sampled_from(["{!r}", "{:g}", "{:14.6E}", "{:.3f}"]))
    columns = {"time": 0.25 * np.arange(count)} | {name: draw(numbers) for name in BOTH}
    cells = {name: [form.format(float(v)) for v in column] for name, column in columns.items()}
    extras = {"Index": [*map(str, range(count))], "state": ["ok"] * count, "x": ["nan"] * count}
    cells |= {name: extras[name] for name in draw(st.lists(st.sampled_from(sorted(extras))))}
    order = draw(st.permutations(sorted(cells)))
    join = draw(st.sampled_from([" ", "   ", "\t", ",", ", ", ";", " | "])).join
    spelling = draw(st.sampled_from([str, str.upper, "{} (m/s)".format, '"{}"'.format]))
    heading = [draw(st.sampled_from(["", "# "])) + join(map(spelling, order))]
    heading += draw(st.sampled_from([[], ["=" * 30], [join("kg" for _ in order), "-" * 9]]))
    page = draw(st.integers(1, 7))
    lines = draw(LOG)
    for k, row in enumerate(draw(st.permutations(range(count)))):
        if k % page == 0:
            lines += [f"\fThe title, page {k // page + 1}", *heading]
        lines.append(join(cells[name][row] for name in order))
    values = np.array([[float(cell) for cell in cells[name]] for name in BOTH]).T
    return lines + draw(LOG), {"time": columns["time"]}, values


def fuzzed(test):
    """The test on a few seeded examples, and on many under `-m slow`."""
    counts = [150, pytest.param(3_000, marks=pytest.mark.slow)]

    @pytest.mark.parametrize("examples", counts)
    def run(examples):
        quick = settings(max_examples=examples, derandomize=True, deadline=None, database=None)
        quick(given(st.data())(test))()

    return run


@fuzzed
def test_any_style_gives_the_right_table(data):
    lines, x, values = data.draw(reports())
    end = data.draw(st.sampled_from(["\n", "\r\n"]))
    np.testing.assert_array_equal(read(end.join(lines), x), values)


@fuzzed
def test_lost_and_repeated_lines_give_the_right_table_or_our_error(data):
    lines, x, values = data.draw(reports())
    k = data.draw(st.integers(0, len(lines) - 1))
    if "temp" not in lines[k].lower():  # with no header, nothing says which column is which
        lines[k : k + 1] = data.draw(st.sampled_from([[], [lines[k]] * 2, [lines[k], "core dump"]]))
    try:
        found = read("\n".join(lines), x)
    except ValueError as error:
        assert is_ours(error)
    else:
        np.testing.assert_array_equal(found, values)


PIECES = [*'\n\n\n ,;|\t"#*-.()[]\0\f', *BOTH, "time", "0.5", "1.5", "1", "1e308", "-1e308", "nan"]


@fuzzed
def test_any_text_gives_finite_numbers_or_our_error(data):
    soup = st.lists(st.sampled_from(PIECES), max_size=60).map("".join)
    text = data.draw(st.binary() | st.text() | soup | soup.map("time temp pres\n{}".format))
    y = data.draw(st.sampled_from([BOTH, ("temp",), 1, 2]))
    try:
        found = read(text, TIME, y, data.draw(st.sampled_from([None, "time"])))
    except ValueError as error:
        assert is_ours(error)
    else:
        assert found.shape == (2, y if isinstance(y, int) else len(y))
        assert np.isfinite(found).all()


def is_ours(error):
    """Whether a raise statement of the reader made it, and not NumPy or Python beneath it."""
    last = pytest.ExceptionInfo.from_exception(error).traceback[-1]
    return "_external" in str(last.path) and str(last.statement).lstrip().startswith("raise")
