"""Tables as agencies publish them: many countries, coded levels, years as columns, and dates."""

import datetime
import json
import warnings

import openpyxl
import pytest

import hivstoch as hs
from hivstoch.render import description
from hivstoch.render.notation import PlainNotation

SEX = {"sex": {"levels": ["women", "men"], "index": "k"}}
SURVEY = """Country,Year,Gender,Tested,value
North Land,2011,1.0,820,31.0
North Land,2011,0,640,19.5
North Land,2016,1,905,<2
North Land,2016,0,,20.4
North Land,2016,2,50,25
South,2016,1,700,12.1
"""
CODED = {"sex": {"column": "Gender", "levels": [1, 0]}}
WIDE = """Source,Estimates

Updated,2017-02-01
Country,Code,1990,1991 [YR1991],1992,1993,1993_lower,
Aland,ALA,,290 000,...,1 400 [1 100 - 1 600],1,
Borduria,BOR,1,2,3,4,5,
Cagliostro,CAG,<0.1 [<0.1 - <0.1],... [... - ...],<100,NA,,
"""
WEEKS = {"time_zero": datetime.date(2014, 11, 9), "time_unit": "week"}


@pytest.fixture
def load(tmp_path):
    """Load a table as one key of a section. The warnings are kept in `notes`."""

    def loaded(text, section="observations", key="y", top=(), **entry):
        path = tmp_path / "t.csv"
        if isinstance(text, str):
            path.write_text(text, encoding="utf-8")
        else:
            book = openpyxl.Workbook()
            for row in text:
                book.active.append(row)
            book.save(path := tmp_path / "t.xlsx")
        defaults = {"file": str(path), "column": "value"}
        if section == "observations":
            defaults |= {"of": "X", "distribution": "poisson"}
        model = {"initial": {"X": 1}, "equations": {"X": "-X"}, section: {key: defaults | entry}}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            scenario = hs.load(model | ({"strata": SEX} if "[" in key else {}) | dict(top))
        loaded.notes = "\n".join(str(each.message) for each in caught)
        return scenario

    return loaded


def data(scenario):
    series = scenario.observations or scenario.schedules
    return {key: dict(zip(each.times, each.values, strict=True)) for key, each in series.items()}


def survey(load, **changes):
    entry = {"distribution": "binomial", "size": {"column": "tested"}, "share": True}
    entry |= {"factor": 0.01, "where": {"country": " northland"}, "strata": CODED}
    return load(SURVEY, **({"key": "y[k]"} | entry | changes))


def test_a_survey_by_sex(load):
    scenario = survey(load)
    assert data(scenario) == {"y[women]": {2011: 0.31, 2016: 0.02}, "y[men]": {2011: 0.195}}
    assert scenario.observations["y[women]"].is_bound == (False, True)
    assert scenario.observations["y[women]"].arguments == {"size": (820, 905)}
    assert "rows without a `size` are left out: 5" in load.notes
    assert "'2' is not a level of sex" in load.notes


@pytest.mark.parametrize("suffix", [".toml", ".xml"])
def test_the_scenario_stands_alone(load, tmp_path, suffix):
    if suffix == ".xml":
        pytest.importorskip("libsbml")
    top = {"priors": {"X": {"distribution": "exponential", "mean": 1}}}
    scenario = survey(load, top=top | {"time_zero": datetime.date(2010, 1, 1), "time_unit": "year"})
    (tmp_path / "t.csv").unlink()
    again = hs.load(hs.convert(scenario, tmp_path / f"copy{suffix}"))
    assert again == scenario == hs.load(json.loads(json.dumps(scenario.to_dict())))
    assert again.to_dict()["time_zero"] == "2010-01-01"
    assert data(again.set(X=2)) == {"y[women]": {1: 0.31, 6: 0.02}, "y[men]": {1: 0.195}}


def test_observations_are_described(load):
    table = description.tables(survey(load), PlainNotation())[-1]
    how_many = "3 shares in 2 cells, at t = 2011 to 2016"
    assert table.rows == [["y[k]", "X", "binomial, size from the data", how_many]]


def test_a_key_may_name_a_level_and_levels_may_be_named(load):
    assert data(survey(load, key="y[men]")) == {"y[men]": {2011: 0.195}}
    some = {"sex": {"column": "Gender", "levels": {"men": "0"}}}
    assert data(survey(load, strata=some)) == {"y[men]": {2011: 0.195}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"where": {"Country": "Sout"}}, "no row with Country = 'Sout'. Did you mean 'South'"),
        ({"where": {"Year": [2011, 2015]}}, "Year = '2015'. The nearest is 2016"),
        ({"where": {"Country": "South", "Year": 2011}}, "Country = 'South' and Year = '2011'"),
        ({"where": {}}, "'North Land' and 'South' under 'Country'"),
        ({"where": {"Country": {"is": 1}}}, "should be a value"),
        ({"strata": {}}, "has no column 'sex'"),
        ({"strata": {"sex": "Gender"}}, "no row for the levels of y.k.. '1.0', '0', '1', '2' are"),
        ({"strata": {"sx": "Gender"}}, "Did you mean 'sex'"),
        ({"strata": {"sex": {"colum": "Gender"}}}, "Did you mean 'column'"),
        ({"strata": {"sex": {"column": "Gender", "levels": [1]}}}, "lists 1 levels"),
        ({"strata": {"sex": {"column": "Gender", "levels": [1, 1]}}}, "count it twice"),
        ({"factor": None}, "factor = 0.01"),
        ({"column": None}, "needs a `column`"),
        ({"times": [1]}, "needs either"),
    ],
)
def test_one_mistake_is_one_error(load, changes, message):
    with pytest.raises(hs.InputError, match=message) as raised:
        survey(load, **changes)
    assert "errors" not in str(raised.value)


def test_a_repeated_time_counts_twice_with_a_note(load):
    assert load("t,group,value\n1,0,5\n1,1,6").observations["y"].values == (5, 6)
    assert "each counts. Rows 2 and 3 have '0' and '1' under 'group'" in load.notes
    load("t,site,value\n1,a,5\n1,b,6", where={"site": ["a", "b"]})
    assert not load.notes


def test_a_factor_is_not_applied_twice_or_to_half_the_numbers(load):
    with pytest.raises(hs.InputError, match=r"read as 0\.12 already"):
        load("t,value\n1,12%", factor=0.01)
    entry = {"distribution": "normal", "factor": 0.01}
    with pytest.raises(hs.InputError, match="needs it too"):
        load("t,value,se\n1,12,3", sd={"column": "se"}, **entry)
    scenario = load("t,value,se\n1,12,3", sd={"column": "se", "factor": 0.01}, **entry)
    assert scenario.observations["y"].arguments == {"sd": (0.03,)}


def test_a_schedule_for_each_level(load):
    text = "year,sex,value\n1,Women,1\n1,men,2\n2,women,NA\n2,men,4\n3,women,5\n3,all,9"
    scenario = load(text, "schedules", "y[k]")
    assert data(scenario) == {"y[women]": {1: 1, 3: 5}, "y[men]": {1: 2, 2: 4}}
    assert "skipped: C4" in load.notes
    assert data(scenario.set({"y[men]": "2*y[men]"}))["y[men]"] == {1: 4, 2: 8}
    rows = description.tables(scenario, PlainNotation())[-1].rows
    assert [row[0] for row in rows] == ["y[women]", "y[men]"]
    shown = json.loads(json.dumps(description.as_dict(scenario)))["schedules"]["y[men]"]
    assert shown == {"times": [1, 2], "values": [2, 4], "between": "linear"}
    shared = load("year,value\n1,7", "schedules", "y[k]")
    assert data(shared) == {"y[women]": {1: 7}, "y[men]": {1: 7}}
    with pytest.raises(hs.InputError, match=r"no values for \[men\]"):
        load("year,sex,value\n1,women,1", "schedules", "y[k]")


def test_parameters_take_the_same_keys(load):
    where = {"Country": "North Land", "Year": 2011}
    scenario = load(SURVEY, "parameters", "y[k]", where=where, strata=CODED, factor=0.01)
    assert scenario.parameters == {"y[women]": 0.31, "y[men]": 0.195}
    assert load(WIDE, "parameters", column="1992", where={"Code": "BOR"}).parameters == {"y": 3}
    with pytest.raises(hs.InputError, match="is a bound"):
        load(WIDE, "parameters", column="1992", where={"Code": "CAG"})


def test_years_as_columns(load):
    wanted = {"y": {1991: 290_000, 1993: 1400}}
    assert data(load(WIDE, column=None, where={"Code": "ALA"})) == wanted
    assert not load.notes
    assert data(load(WIDE, "schedules", column=None, where={"Code": "ALA"})) == wanted
    last = load(WIDE, column=None, where={"Code": "CAG"}).observations["y"]
    assert (last.times, last.values, last.is_bound) == ((1990, 1992), (0.1, 100), (True, True))
    by_sex = load([["sex", 2001, 2000], ["men", 1, 2], ["women", 3, None]], key="y[k]", column=None)
    assert data(by_sex) == {"y[women]": {2001: 3}, "y[men]": {2000: 2, 2001: 1}}


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        (WIDE, None, "more than one row .*'Aland' and 'Borduria'"),
        (WIDE, "Aland", "years are columns"),
        ("year,value\n1990,2000\n1991,2050", None, "needs a `column`"),
        ("who,1990,1990\na,1,2", None, "B1 and C1 are both 1990"),
        ("t,value\n1,>95", "value", "is a bound"),
        ("t,value\n1,1,400 [1,100 - 1,600]", "value", "more cells than the header"),
    ],
)
def test_unclear_tables(load, text, column, message):
    with pytest.raises(hs.InputError, match=message):
        load(text, column=column)


def times(load, cells, top=WEEKS, **entry):
    rows = [("Date", "value"), *((cell, 1) for cell in cells)]
    is_text = all(isinstance(cell, str) for cell in cells)
    table = "\n".join(f"{a};{b}" for a, b in rows) if is_text else rows
    return load(table, top=top, **entry).observations["y"].times


@pytest.mark.parametrize(
    "cells",
    [
        ("2014-11-16", "2014/12/07"),
        ("11/16/14", "12/7/14"),
        ("16/11/14", "07/12/14"),
        ("16.11.2014", "7.12.2014"),
        ("16-Nov-14", "December 7, 2014"),
        ("2014-11-16T00:00:00Z", "Sun, 7 Dec 2014 12:00 AM"),
        (datetime.date(2014, 11, 16), datetime.datetime(2014, 12, 7)),
    ],
)
def test_dates_as_they_are_written(load, cells):
    assert times(load, cells) == (1, 4)


@pytest.mark.parametrize(
    ("unit", "zero", "cells", "expected"),
    [
        ("days", "1999-12-30", ("31/12/99", "02/01/00 12:00"), (1, 3.5)),
        ("month", "2015-01-31", ("2014-12-31", "2015-02-14", "2015-02-28"), (-1, 0.5, 1)),
        ("month", "2015-01-01", ("2015-03", "Jan 2016"), (2, 12)),
        ("year", "2015-01-01", ("2016-07-02", "2020-01-01"), (1.5, 5)),
    ],
)
def test_how_time_is_counted(load, unit, zero, cells, expected):
    assert times(load, cells, {"time_zero": zero, "time_unit": unit}) == expected


def test_the_order_of_a_date_can_be_stated(load):
    assert times(load, ["12/07/2014"], date_order="mdy") == (4,)
    assert times(load, ["14-11-16"], date_order="ymd") == (1,)


@pytest.mark.parametrize(
    ("cells", "top", "message"),
    [
        (["12/07/2014"], WEEKS, '2014-07-12 or 2014-12-07.* date_order = "dmy" or'),
        (["14-11-16", "14-11-23"], WEEKS, 'date_order = "ymd"'),
        (["13/01/2015", "01/13/2015"], WEEKS, "cannot be day/month/year"),
        (["2015-02-30"], WEEKS, "A2 .*not a date that exists"),
        (["2015-02-03", "42038"], WEEKS, "A3 .*not a date"),
        (["42038"], WEEKS, "a date as one number"),
        ([datetime.date(2014, 7, 12), "12/14/2014"], WEEKS, "may have swapped"),
        (["2015-02-03"], {}, "`time_zero`"),
        (["1"], {"time_zero": "2014-11-09"}, "needs a `time_unit`"),
        (["1"], WEEKS | {"time_zero": 2014}, "should be a date"),
    ],
)
def test_unclear_dates(load, cells, top, message):
    with pytest.raises(hs.InputError, match=message):
        times(load, cells, top)


def test_dates_in_lists_follow_an_inherited_time_zero(tmp_path):
    base = 'time_zero = 2014-11-09\ntime_unit = "week"\n[initial]\nX = 1\n[equations]\nX = "-y*X"\n'
    (tmp_path / "base.toml").write_text(base)
    (tmp_path / "child.toml").write_text(
        'extends = "base.toml"\n[schedules]\n'
        'y = { times = [0, 2014-11-16, "2014-11-23"], values = [1, 2, 3] }'
    )
    assert hs.load(tmp_path / "child.toml").schedules["y"].times == (0, 1, 2)


def test_a_row_that_only_a_footnote_mark_keeps_out_gets_a_note(load):
    scenario = load("t,land,value\n1,Aland,5\n2,Aland*,6\n2,Alandia,7", where={"land": "Aland"})
    assert data(scenario) == {"y": {1: 5}}
    assert "'Aland*' are left out" in load.notes
    assert "Alandia" not in load.notes
