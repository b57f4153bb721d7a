import datetime
import zipfile

import openpyxl
import pytest

from hivstoch import limits
from hivstoch.errors import HivstochWarning, InputError
from hivstoch.model.files.export import to_toml
from hivstoch.model.files.load import load

WANTED = ((0, 2.5, 10), (0.5, 1234.5, 3))


def scenario(file, **entry):
    schedule = {"file": str(file), "column": "beta"} | entry
    return {"initial": {"X": 1}, "equations": {"X": "beta"}, "schedules": {"beta": schedule}}


def read(file, **entry):
    schedule = load(scenario(file, **entry)).schedules["beta"]
    return schedule.times, schedule.values


@pytest.fixture
def csv(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return tmp_path / "t.csv"

    return write


@pytest.fixture
def xlsx(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return write


@pytest.mark.parametrize(
    "text",
    [
        "time,beta\n0,0.5\n2.5,1234.5\n10,3",
        "time;beta\r\n0;0,5\r\n2,5;1.234,5\r\n10;3\r\n",
        "time\tbeta\r0\t.5\r2.5\t1,234.5\r10\t3e0\r",
        'time,beta\n0,"0,5"\n"2,5","1\u00a0234,5"\n10,3',
        "sep=;\ntime;beta\n0;50%\n2.5;1'234.5\n10;+3",
        "Contacts, beta\n\n,,\n TIME , Beta ,\n\n0, 0.5,\n2.5 ,1234.5,\n,,\n10,3,\nSource: ours,,",
        ",beta,note,Year\n0,0.5,a,0\n1,1234.5,,2.5\n# revised\n2,3,b,10",
        "T,t,beta\n7,0,0.5\n8,2.5,1234.5\n9,10,3",
        "période,beta\n0,0.5\n2.5,1234.5\n10,3",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_tables_as_they_are_saved(text, encoding, csv):
    assert read(csv(text, encoding)) == WANTED


@pytest.mark.parametrize(
    ("text", "entry", "value"),
    [
        ("time;beta\n0;1,234", {"decimal": ","}, 1.234),
        ("time;beta\n0;1,234", {"decimal": "."}, 1234),
        ("time;beta\n0;1,234\n1;0,5", {}, 1.234),
        ("time;beta\n0;1,234\n1;1,000.5", {}, 1234),
        ("time;beta\n0;0,234", {}, 0.234),
        ("time;beta\n0;1.234.567", {}, 1234567),
        ("time,beta\n0,1.234", {}, 1.234),
    ],
)
def test_a_mark_is_read_as_stated_or_as_other_cells_show(text, entry, value, csv):
    assert read(csv(text), **entry)[1][0] == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('time,beta\n0,"1,234"', r"cell B2 .*'1,234' could be 1234 or 1\.234"),
        ("time;beta\n0;1.234", r"cell B2 .*could be 1\.234 or 1234"),
        ("time;beta\n0;0.5\n1;1,234", "cell B3 .*could be"),
        ("Title\n\ntime,beta\n0,x\n1,2", r"cell B4 \(row 4, column 'beta'\): 'x' is not"),
        ("time,beta\n0,1\n,2", "cell A3 .*is empty"),
        ("time,beta\n0,<500", "cell B2 .*'<500' is a bound"),
        ("time,beta\n0,1\n#N/A,#N/A", "cell A3 .*not a number"),
        ("id,time,beta\na,0,1\n#2,5,1", "cell A3: begins with #"),
        ('time,beta,note\n0,1,"so far\n5,2,', "row 2 opens a quote"),
        ("time,beta\n0,nan", "has no values .*missing: B2"),
        ("time,beta\n0,1e999", "cell B2 .*too large"),
        ("time,beta\n01.02.2024,1", "cell A2 .*is a date"),
        ("time,beta\n0,1\nTotal,1", "cell A3 .*'Total'"),
        ("time,beta\n0,0,5", "cell C2: row 2 has more cells than the header"),
        ("time,beta\n0,1\n5,1\n2,1", "cell A4 .*unsorted times: 2 follows 5 in A3"),
        ("time,beta\n0,1\n0,2", "cell A3 .*repeats the time 0 of A2"),
        ("time,betta\n0,1", "no column 'beta'. Row 1 has: time, betta. Did you mean 'betta'"),
        ("time,Beta,BETA\n0,1,2", "cells B1 and C1"),
        ("id,age,beta\n0,1,2", "`time_column`. Choose from: id, age"),
        ("time,beta\n", "no rows"),
        ("", "needs a header row"),
    ],
)
def test_what_is_unclear_names_its_cell(text, message, csv):
    with pytest.raises(InputError, match=message):
        read(csv(text))


def test_a_cell_that_contradicts_the_stated_mark_is_refused(csv):
    with pytest.raises(InputError, match=r"B2 .*no decimal comma"):
        read(csv("time;beta\n0;0.5"), decimal=",")


def test_workbooks(xlsx):
    rows = [["Contacts"], [], [None, "Age ", "BETA", "n"], [None, 0, 0.5], [None, 2.5, "1 234,5"]]
    path = xlsx(notes=[["nothing", "here"]], data=[*rows, [None, 10, 3]])
    assert read(path, time_column="age") == WANTED


def test_two_sheets_with_the_column_need_a_choice(xlsx):
    path = xlsx(low=[["t", "beta"], [0, 1]], high=[["t", "beta"], [0, 2]])
    assert read(path, sheet="High") == ((0,), (2,))
    with pytest.raises(InputError, match=r"'low', 'high'\. Choose one with `sheet`"):
        read(path)


@pytest.mark.parametrize("cell", [datetime.date(2020, 1, 1), True, "=1+1", "1.234"])
def test_a_workbook_cell_that_is_not_plainly_a_number(cell, xlsx):
    with pytest.raises(InputError, match="sheet 'data', cell B2"):
        read(xlsx(data=[["t", "beta"], [0, cell]]))


@pytest.mark.parametrize(
    ("size", "message"), [(9, "not a valid"), (limits.WORKBOOK_BYTES + 1, "limit")]
)
def test_a_damaged_or_inflated_workbook(size, message, tmp_path):
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(size))
    with pytest.raises(InputError, match=message):
        read(tmp_path / "t.xlsx")


def test_a_table_is_found_beside_the_file_that_names_it_and_is_stored_inline(tmp_path):
    folder = tmp_path / "études 1"
    (folder / "data").mkdir(parents=True)
    (folder / "data" / "t.csv").write_text("time,beta\n0,1\n5,2")
    (folder / "base.toml").write_text(to_toml(scenario("data\\t.csv", between="step")))
    (tmp_path / "child.toml").write_text('extends = "études 1/base.toml"', encoding="utf-8")
    stored = load(tmp_path / "child.toml").to_dict()["schedules"]
    assert stored == {"beta": {"times": [0, 5], "values": [1, 2], "between": "step"}}


def test_table_faults_arrive_with_the_others(csv):
    document = scenario(csv("time,beta\n0,x\n1,y")) | {"run": {"untill": 5}, "outputs": {"y": "Z"}}
    with pytest.raises(InputError, match=r"(?s)3 errors.*B2.*B3.*untill.*'Z'"):
        load(document)


def test_a_backslash_that_became_a_tab_is_pointed_out():
    with pytest.raises(InputError, match=r'Write: "data/table\.csv"'):
        read("data\table.csv")


def test_calendar_years_in_a_run_from_zero_get_a_warning(csv):
    with pytest.warns(HivstochWarning, match="begins at 2010, after the run ends"):
        read(csv("year,beta\n2010,1\n2020,2"))


@pytest.mark.parametrize(("gap", "cell"), [(25, "AA3"), (18_276, "ZZZ3"), (18_277, "R3C18279")])
def test_a_bad_cell_is_named_however_wide_the_table(csv, gap, cell):
    commas = "," * (gap + 1)
    with pytest.raises(InputError, match=f"cell {cell} "):
        read(csv(f"time{commas}beta\n0{commas}1\n1{commas}oops\n"))
