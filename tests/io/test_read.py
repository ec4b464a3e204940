import zipfile

import numpy as np
import openpyxl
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


@pytest.mark.parametrize(
    "name", ["cpue_std", "cpue_n", "cpue_l95", "cpue (log)", "catch/hour", "index", "Upper bay survey"]
)
def test_a_column_that_only_resembles_a_series_is_left_out_with_a_warning(file, name):
    data = jf.read(file(f"year,catch,cpue,{name}\n2000,1,2,0\n2001,1,3,1\n"))
    assert list(data.indices) == ["cpue"] and f'"{name}" not used' in data.warnings[0]


@pytest.mark.parametrize(
    "pair",
    [
        "cpue 2.5%,cpue 97.5%",
        "cpue (2.5%),cpue (97.5%)",
        "2.5%,97.5%",
        "X2.5.,X97.5.",
        "cpue_q025,cpue_q975",
        "cpue (lower),cpue (upper)",
        "cpue [lower 95% CI],cpue [upper 95% CI]",
        "cpue lower bound,cpue upper bound",
        "Límite inferior,Límite superior",
    ],
)
def test_interval_limits_give_the_error_however_they_are_headed(file, pair):
    rows = "".join(f"{2000 + x},1,{x},{x * np.exp(-1.96 * 0.2)},{x * np.exp(1.96 * 0.2)}\n" for x in (1, 2, 3))
    data = jf.read(file(f"year,catch,cpue,{pair}\n{rows}"))
    assert list(data.indices) == ["cpue"]
    np.testing.assert_allclose(data.indices["cpue"].se, 0.2, rtol=1e-3)


@pytest.mark.parametrize("index", ["CPUE (kg/min)", "Catch rate", "Catch per unit effort", "Survey 2.5 m", "Index 50%"])
@pytest.mark.parametrize(
    "other", ["{} (SE)", "{} [CV]", "{} (log se)", "{} SE", "{} 5%", "{} (95% CI)", "Survey hauls"]
)
def test_what_describes_an_index_is_never_another_index(file, index, other):
    data = jf.read(file(f"year,catch,{index},{other.format(index)}\n2000,1,20,0.2\n2001,1,30,0.2\n"))
    assert list(data.indices) == [index] and data.indices[index].value.tolist() == [20, 30]


@pytest.mark.parametrize(
    "header",
    [
        "survey A,CV,survey B,CV",
        "survey A,CV,survey B,CV.1",
        "survey A,survey A (RSE),survey B,C.V. survey B",
        "survey A,survey A coefficient of variation,survey B,Coeficiente de variación survey B",
        "survey A,log Std. Error survey A,survey B,survey B log standard deviation",
        "survey A,Erro padrão log survey A,survey B,Écart-type log survey B",
        "survey A,log s.e. survey A,survey B,log SEM survey B",
    ],
)
def test_each_index_gets_its_own_errors(file, header):
    data = jf.read(file(f"year,catch,{header}\n2000,1,20,0.01,5,0.02\n2001,1,30,0.01,4,0.02\n"))
    assert list(data.indices) == ["survey A", "survey B"]
    np.testing.assert_allclose([index.se for index in data.indices.values()], [[0.01] * 2, [0.02] * 2], rtol=1e-3)


SHIFTED = "year,catch,{},{}\n2000,1,2001,5\n2001,1,2002,6\n2002,1,,\n"


@pytest.mark.parametrize("header", [("timeE", "obsE"), ("effort year", "Effort (days)"), ("effort_yr", "net effort")])
def test_effort_is_joined_by_its_own_times(file, header):
    np.testing.assert_array_equal(jf.read(file(SHIFTED.format(*header))).effort, [np.nan, 5, 6])


@pytest.mark.parametrize("header", [("Index year", "cpue"), ("timeI", "obsI1"), ("survey date", "survey")])
def test_an_index_is_joined_by_its_own_times(file, header):
    text = SHIFTED.format(*header)
    text = text.replace(",2001,", ",2001-01-01,").replace(",2002,", ",2002-01-01,") if "date" in text else text
    assert jf.read(file(text)).indices[header[1]].time.tolist() == [2001, 2002]


def test_a_yearly_index_on_each_quarter_s_row_counts_once():
    table = pd.DataFrame({"year": np.repeat([2000, 2001], 4), "quarter": [1, 2, 3, 4] * 2, "catch": 1})
    index = jf.read(table.assign(cpue=np.repeat([5, 6], 4))).indices["cpue"]
    assert index.time.tolist() == [2000, 2001] and index.value.tolist() == [5, 6]
    assert len(jf.read(table.assign(cpue=[5, 5, 5, 5, 6, 6, 6, 7])).indices["cpue"].time) == 8


def three_files(folder, name, errors, cpue="Yr,JPN,TAI\n1993,1,\n1991,2,3\n1992,NA,4\n"):
    texts = {"catchSWO.csv": "Yr,Swordfish\n1991,5\n1992,6\n1993,7\n", "cpueSWO.csv": cpue, name: errors}
    for path, text in texts.items():
        (folder / path).write_text(text)
    return [folder / path for path in texts]


@pytest.mark.parametrize(
    ("name", "errors"),
    [
        ("seSWO.csv", "Yr,JPN,TAI\n1991,.2,.3\n1992,NA,.4\n1993,.1,\n"),
        ("swoSE.csv", "Year,tai,jpn\n1991,.3,.2\n1992,.4,NA\n1993,,.1\n"),
        ("errors.csv", "Yr;JPN;TAI\n1991,0;0,2;0,3\n1992,0;-999;0,4\n1993,0;0,1;\n"),
        ("se.csv", '"","Yr","JPN","TAI"\n"1",1992,NA,.4\n"2",1991,.2,.3\n"3",1993,.1,NA\n'),
    ],
)
def test_a_file_of_errors_is_joined_by_year_and_by_name(tmp_path, name, errors):
    data = jf.read(*three_files(tmp_path, name, errors))
    assert data.catch.tolist() == [5, 6, 7]
    assert {name: index.se.tolist() for name, index in data.indices.items()} == {"JPN": [0.2, 0.1], "TAI": [0.3, 0.4]}


def test_errors_in_a_file_that_does_not_say_so_are_never_indices(tmp_path):
    text = "Yr,cpue_a,cpue_b\n1991,.2,.3\n1992,.2,.4\n"
    with pytest.raises(jf.InputError, match='put "se" or "cv" in its name'):
        jf.read(*three_files(tmp_path, "noise.csv", text, text))


def test_a_file_of_errors_keeps_stocks_apart(tmp_path):
    (tmp_path / "data.csv").write_text("stock,year,catch,cpue\na,1991,1,9\na,1992,1,8\nb,1991,1,9\nb,1992,1,8\n")
    (tmp_path / "se.csv").write_text("stock,year,cpue\nb,1991,.3\nb,1992,.3\na,1991,.1\na,1992,.1\n")
    stocks = jf.read(tmp_path / "data.csv", tmp_path / "se.csv", by="stock")
    assert [stock.indices["cpue"].se[0] for stock in stocks.values()] == [0.1, 0.3]


@pytest.mark.parametrize("header", ["Landings t/year,cpue.kg.per.day", "Catch per year,Survey catch rate"])
def test_a_unit_outside_brackets_hides_no_role(file, header):
    data = jf.read(file(f"year,{header}\n1990\u201391,5,2\n1991\u201392,6,3\n"))
    assert data.time.tolist() == [1990, 1991] and data.catch.tolist() == [5, 6] and len(data.indices) == 1


def test_survey_dates_without_a_year_leave_the_index_in_its_row(file):
    data = jf.read(file("year,catch,survey date,survey\n1990,1,3-Jul,5\n1991,1,9-Jul,6\n"))
    assert data.indices["survey"].time.tolist() == [1990, 1991]


@pytest.mark.parametrize(("column", "flags"), [("Year.1", {"time": "year"}), ("survey year", {}), ("catch year", {})])
def test_years_that_belong_to_no_series_are_refused(file, column, flags):
    with pytest.raises(jf.InputError, match=f'"{column}" holds other years than "year"'):
        jf.read(file(SHIFTED.format(column, "cpue")), **flags)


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
        ("year,effort\n2000,1\n", 'no catch column among "year", "effort".*--catch'),
        ("year,catch,cpue,boats\n2000,1,2,3\n2001,1,2,\n", 'cannot tell the role of "boats".*--index'),
        ("date,catch\n01/02/1990,1\n01/02/1991,1\n01/02/1992,1\n01/02/1993,1\n", "--day-first"),
        ("when,catch\n2000,1\n", "--time"),
        ("year,catch,landings\n2000,1,2\n", "several catch columns"),
        ("year,catch,biomass\n2000,1,2\n", "cannot tell the role.*--index"),
        ("year,catch,catch\n2000,1,2\n", "two columns named"),
        ('year,catch\n2000,1\n2001,"12,5,3"\n', 'stock.csv, row 3, column "catch": "12,5,3" is not a number'),
        ('year,catch\n2000,"1,234"\n', "could be a decimal or thousands.*--decimal"),
        ("year;catch\n2000;1.200\n2001;950\n", "could be a decimal or thousands"),
        ("year,catch,cpue\n2000,999,2\n2001,800,9999\n", 'row 3, column "cpue": 9999 looks like a code'),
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


@given(
    st.lists(st.integers(1, 10**11), min_size=3, max_size=6),
    st.sampled_from(
        [(",", ".", ""), (",", ".", ","), (";", ",", "."), (";", ",", " "), ("\t", ".", "'"), (" ", ",", "")]
    ),
    st.sets(st.sampled_from(["title", "notes", "row names", "unnamed year", "blanks", "total", "reversed"])),
)
def test_a_table_reads_the_same_however_people_dress_it(file, cents, style, dress):
    delimiter, decimal, thousands = style

    def spelled(x):
        return '"' + f"{x / 100:,.2f}".translate({44: thousands, 46: decimal}) + '"'

    rows = [[str(1990 + i), spelled(x), spelled(2 * x)] for i, x in enumerate(cents)][
        :: -1 if "reversed" in dress else 1
    ]
    rows += [["Total", spelled(sum(cents)), "NA"]] * ("total" in dress)
    header = ['""' if "unnamed year" in dress else "Année", "Débarquements", "PUE"]
    rows = (
        [[f'"{i + 1}"', *row] for i, row in enumerate(rows)]
        if "row names" in dress and "unnamed year" not in dress
        else rows
    )
    lines = [delimiter.join(row) for row in (header, *rows)]
    lines = ["Cod in area 7, 1990 to 2020", "Provisional", ""] * ("title" in dress) + lines
    lines += ["", "Source: the ministry, 2021"] * ("notes" in dress)
    data = jf.read(file(("\n\n" if "blanks" in dress else "\n").join(lines)))
    assert data.time.tolist() == list(range(1990, 1990 + len(cents))) and data.catch.tolist() == [
        x / 100 for x in cents
    ]
    assert data.indices["PUE"].value.tolist() == [2 * x / 100 for x in cents]


@given(
    st.binary(max_size=200) | st.text('01,;.\t"\n -/yearctchQ', max_size=200),
    st.sampled_from([b"", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"]),
)
def test_arbitrary_bytes_never_give_a_traceback(file, content, magic):
    with pytest.raises(jf.InputError):
        jf.assess(jf.read(file(magic + (content.encode() if isinstance(content, str) else content))))


@pytest.mark.parametrize(
    "content",
    [
        "year,Q1,Q2,Q3,Q4,Total\n2000,1,2,3,4,10\n2001,5,6,7,8,26\n",
        "año,1T,2T,3T,4T,Total\n2000,1,2,3,4,10\n2001,5,6,7,8,26\n",
        "year,1st quarter,2nd quarter,3rd quarter,4th quarter,Landings\n2000,1,2,3,4,10\n2001,5,6,7,8,26\n",
        "year,trimestre,catch,total catch\n"
        + "".join(
            f"{2000 + i // 4},{q},{i + 1},{10 + i // 4 * 16}\n" for i, q in enumerate(2 * ["I", "II", "III", "IV"])
        ),
        "year,quarter,catch\n"
        + "".join(f"{2000 + i // 4},Q{i % 4 + 1},{i + 1}\n" for i in range(8))
        + "2000,Total,10\n",
        "time,catch\n" + "".join(f"{2000 + i // 4}Q{i % 4 + 1},{i + 1}\n" for i in range(8)),
    ],
)
def test_quarters_are_counted_once(file, content):
    data = jf.read(file(content))
    assert data.catch.tolist() == list(range(1, 9)) and data.time.tolist() == [2000 + i / 4 for i in range(8)]


def test_dates_of_catches_are_periods_and_those_of_a_survey_are_times(file):
    catches = file("date,catch\n" + "".join(f"31/12/{year},1\n" for year in range(2000, 2005)), "a.csv")
    survey = file("date,survey\n" + "".join(f"07/02/{year},1\n" for year in (2001, 2002, 2003, 2005)), "b.csv")
    data = jf.read(catches)
    assert data.time.tolist() == list(range(2000, 2005))
    assert jf.read(survey, day_first=False).indices["survey"].time[0] == pytest.approx(2001.5, abs=0.01)


def test_the_layouts_of_jabba_and_spict(file):
    names = {
        "catch.csv": "Yr,Total\n2000,5\n2001,6\n",
        "cpue.csv": "Yr,JP,US\n2001,1,2\n2000,3,4\n",
        "se.csv": "Yr,JP,US\n2000,.1,.2\n2001,.3,.4\n",
    }
    data = jf.read(*(file(content, name) for name, content in names.items()))
    assert (
        data.catch.tolist() == [5, 6]
        and data.indices["US"].value.tolist() == [4, 2]
        and data.indices["US"].se.tolist() == [0.2, 0.4]
    )
    data = jf.read(file("obsC,timeC,obsI1,timeI1\n5,2000,1,2000.25\n6,2001,2,2000.75\n,,3,2001.25\n"))
    assert data.indices["obsI1"].time.tolist() == [2000.25, 2000.75, 2001.25]


def test_workbooks(tmp_path):
    path, table = tmp_path / "book.xlsx", pd.DataFrame({"year": [2000, 2001], "catch": [950, 1.234]})
    with pd.ExcelWriter(path) as book:
        table.to_excel(book, sheet_name="North", startrow=3, startcol=2)
        table.assign(catch=7).to_excel(book, sheet_name="South")
    assert jf.read(path, sheet="North").catch.tolist() == [950, 1.234]
    with pytest.raises(jf.InputError, match=r"North, South.*--sheet"):
        jf.read(path)
    sparse = openpyxl.Workbook()
    sparse.active["A1"] = sparse.active["XFD1048576"] = 1
    sparse.save(path)
    with pytest.raises(jf.InputError, match="spans more than"):
        jf.read(path)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/workbook.xml", bytes(310 * 2**20))
    with pytest.raises(jf.InputError, match="unpacks to more"):
        jf.read(path)


ANGLERFISH = ["LPUE_Vigo", "EVHOE_Kg_30mn", "EVHOE_Nb/30mn", "SPPGFS_Kg_30mn", "Porcupine_N", "IGFS_Nb_sqKm"]
FLAGS = {
    "anglerfish.xlsx": {"index": ANGLERFISH},
    "whitefish_survey.csv": {"index": "Biomass"},
    "octopus_galicia.txt": {"by": "Zone_Ices"},
}
CLEAR = [
    "baltic_cod_quarters.csv",
    "brotula.txt",
    "cod_irish_sea.csv",
    "huepo.csv",
    "nephrops_fu2627.csv",
    "west_roughy.csv",
    "whitefish_catches.csv",
]


@pytest.mark.parametrize("name", [*FLAGS, *CLEAR])
def test_each_working_file_reads_as_its_clean_table(name):
    path, flags = real_data(f"raw/{name}"), FLAGS.get(name, {})
    expected, found = pd.read_csv(real_data(f"raw/expected/{path.stem}.csv")), jf.read(path, **flags)
    for flag in flags:
        with pytest.raises(jf.InputError, match=f"--{flag}"):
            jf.read(path)
    for data, table in (
        zip(found.values(), (part for _, part in expected.groupby("stock")), strict=True)
        if "by" in flags
        else [(found, expected)]
    ):
        catch = table[["Q1", "Q2", "Q3", "Q4"]].to_numpy().ravel() if "Q1" in table else table.get("catch", [])
        np.testing.assert_allclose(data.catch, catch)
        columns = [
            c for c in table if c not in ("stock", "year", "catch", "Index_Effort") and not c.startswith(("Q", "year."))
        ]
        assert list(data.indices) == columns
        for column in columns:
            rows = table[table[column] > 0]
            index = data.indices[column]
            np.testing.assert_allclose([index.time, index.value], [rows.get(f"year.{column}", rows.year), rows[column]])
