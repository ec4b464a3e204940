import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfish as jf
from jaxfish.core.files import whole
from jaxfish.io.write import write_csv

from support import real_data


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def write(content, name="stock.csv"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return write


@given(
    st.lists(st.floats(1e-9, 1e15), min_size=2, max_size=8),
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_a_table_reads_back_as_it_was_written(file, values, delimiter, encoding, newline):
    rows = [("Año", "Catch", "CPUE"), *((str(2000 + i), repr(v), repr(2 * v)) for i, v in enumerate(values))]
    data = jf.read(file(newline.join(delimiter.join(row) for row in rows).encode(encoding)))
    assert data.catch.tolist() == values
    assert data.indices["CPUE"].value.tolist() == [2 * v for v in values]


@given(st.binary(max_size=60) | st.text('0123456789,;."\n -', max_size=60))
def test_any_content_gives_data_or_an_input_error(file, tail):
    try:
        data = jf.read(file(b"year,catch,cpue\n" + (tail.encode() if isinstance(tail, str) else tail)))
    except jf.InputError as error:
        assert str(error).endswith(".")
    else:
        assert (data.catch >= 0).all()


def test_missing_values_closures_and_decimal_commas(file):
    data = jf.read(file("year;Landings (t);survey\n2002;7;NA\n2000;0;-999\n2001;2,5;4\n\n2003;1;0\n"))
    assert data.catch.tolist() == [0, 2.5, 7, 1]
    assert data.indices["survey"].time.tolist() == [2001]
    assert '-999 in column "survey" is read as missing.' in data.notes


def test_files_and_frames_are_joined_by_time(file):
    survey = pd.DataFrame({"year": [2002, 2001], "index": [5.0, None], "cv": [0.2, None]}).set_index("year")
    data = jf.read(survey, file("yr,catch\n2000,1\n2001,2\n2002,3\n"))
    assert data.indices["index"].time.tolist() == [2002]
    assert data.indices["index"].se == pytest.approx(np.sqrt(np.log(1.04)))


def test_errors_limits_and_effort_are_never_indices(file):
    data = jf.read(file("year,catch,effort,cpue,cpue_se,cpue_lower,log_cpue,boats\n2000,1,2,300,30,5,6,7\n"))
    assert list(data.indices) == ["cpue"] and data.effort == [2]
    assert data.indices["cpue"].se == pytest.approx(0.1, rel=0.01)
    assert '"log_cpue", "boats" not used' in data.warnings[0]


@pytest.mark.parametrize("name", ["cpue_std", "cpue_n", "cpue_l95", "cpue (log)", "catch/hour", "index"])
def test_a_column_that_only_resembles_a_series_is_left_out_with_a_warning(file, name):
    data = jf.read(file(f"year,catch,cpue,{name}\n2000,1,2,0\n2001,1,3,1\n"))
    assert list(data.indices) == ["cpue"] and f'"{name}" not used' in data.warnings[0]


@pytest.mark.parametrize("unit", [1e-6, 0.01, 1, 1e6])
def test_the_scale_of_a_standard_error_does_not_depend_on_the_unit(unit):
    table = pd.DataFrame({"year": [1, 2, 3], "catch": 1, "cpue": unit * np.array([80, 40, 20])})
    for se in (table.cpue * [0.1, 0.11, 0.1], [0.1, 0.11, 0.1]):
        np.testing.assert_allclose(jf.read(table.assign(se=se)).indices["cpue"].se, [0.1, 0.11, 0.1])


def test_an_index_keeps_its_own_times(file):
    data = jf.read(file("year,catch,index1,year.index1\n2000,1,,\n2001,1,3,2001.75\n"))
    assert data.indices["index1"].time.tolist() == [2001.75]


def test_columns_can_be_named(file):
    data = jf.read(file("t,kg,a,b,cpue\n2000,1,2,3,4\n"), time="T", catch="kg", index=["a", "b"])
    assert list(data.indices) == ["a", "b"]


def test_one_bad_stock_stops_no_other(file):
    stocks = jf.read(file("stock,year,catch\nNA,2000,1\nb,2000,oops\nNA,2001,2\n#1,2000,5\n"), by="stock")
    assert list(stocks) == ["NA", "b", "#1"]
    assert stocks["NA"].catch.tolist() == [1, 2]
    assert 'row 3, column "catch": "oops" is not a number' in str(stocks["b"])


def test_the_swordfish_file_has_seven_indices_with_their_errors():
    path = real_data("series/jabba_iccat_swos.csv")
    table, indices = pd.read_csv(path), jf.read(path).indices
    assert len(indices) == 7
    for name, index in indices.items():
        np.testing.assert_allclose([index.value, index.se], table.dropna(subset=name)[[name, f"se_{name}"]].T)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of data"),
        (b"PK\x03\x04\x00\x00", "not a text table"),
        ("year,cpue\n2000,1\n", 'no catch column among "year", "cpue". Name it with --catch'),
        ("when,catch\n2000,1\n", "--time"),
        ("year,catch,landings\n2000,1,2\n", "several catch columns"),
        ("year,catch,biomass\n2000,1,2\n", "cannot tell which.*--index"),
        ("year,catch,catch\n2000,1,2\n", "two columns named"),
        ('year,catch\n2000,1\n2001,"12,5,3"\n', 'stock.csv, row 3, column "catch": "12,5,3" is not a number'),
        ('year,catch\n2000,"1,234"\n', "no thousands separator"),
        ("year;catch;cpue\n2000;1.234;0,5\n", '"1.234" is not a number'),
        ("year;catch\n2000;1.200\n2001;950\n", "could be a decimal or thousands"),
        ("year,catch\n2000,inf\n", "not a number"),
        ("year,catch\n2000,-5\n", 'row 2, column "catch": -5 is negative'),
        ("year,catch\n2000,1,5\n", "row 2 has 3 cells"),
        ("year,catch\n,1\n", "has no year"),
        ("year,catch\n2000,1\n2000,2\n", "2000 repeats row 2. Give each year once"),
        ("area,year,catch,cpue\nn,1,1,1\nn,2,1,1\ns,1,1,1\ns,2,1,1\n", '--by "area"'),
    ],
)
def test_bad_files_are_named(file, content, message):
    with pytest.raises(jf.InputError, match=message):
        jf.read(file(content))


def test_a_name_is_never_written_as_a_formula(tmp_path):
    write_csv(tmp_path / "out.csv", [{"stock": "=1+1", "value": -2.5, "low": float("nan")}])
    assert (tmp_path / "out.csv").read_text() == "stock,value,low\n'=1+1,-2.5,\n"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(jf.InputError, match="No space"), whole(path) as temporary:
        temporary.write_text("half")
        raise OSError(28, "No space left on device")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("out.csv", "old")]
