"""Published data files, read as they were downloaded."""

import pytest

import hivstoch as hs

pytestmark = pytest.mark.outside

MODEL = {"initial": {"X": 1}, "equations": {"X": "-X"}}
AGES = ["15-19", "20-24", "25-29"]
STRATA = {
    "sex": {"levels": ["women", "men"], "index": "k"},
    "age": {"levels": AGES, "index": "a"},
}
GENDER = {"column": "Gender", "levels": [1, 0]}


def observed(file, key="y", top=(), **entry):
    entry = {"of": "X", "distribution": "poisson", "file": file} | entry
    return hs.load(MODEL | dict(top) | {"observations": {key: entry}}).observations


def test_world_bank(outside):
    file = outside / "world-bank" / "API_SH.DYN.AIDS.ZS_DS2_en_csv_v2.csv"
    data = observed(file, where={"Country Name": "Zimbabwe"}, factor=0.01)["y"]
    assert data.times == tuple(range(1990, 2016))
    assert (data.values[0], data.values[10], data.values[-1]) == (0.15, 0.24, 0.147)


def test_scott_county(outside):
    file = outside / "scott-county" / "scott_county_cases_by_week.csv"
    data = observed(file, top={"time_zero": "2014-11-09", "time_unit": "week"}, column="Cases")["y"]
    assert (data.times, sum(data.values)) == (tuple(range(1, 52)), 180)


def test_rahman(outside):
    data = hs.load(outside / "rahman" / "rahman.toml").observations["national"]
    assert (data.times, data.values[:3]) == (tuple(range(23)), (0.3, 0.6, 1.1))


@pytest.mark.parametrize(
    "age",
    [
        {"column": "start age", "levels": [15, 20, 25]},
        {"column": "AgeBin", "levels": ["[15:20)", "[20:25)", "[25:30)"]},
    ],
)
def test_eswatini_prevalence(outside, age):
    with pytest.warns(hs.HivstochWarning, match="are not levels of age"):
        found = observed(
            outside / "eswatini" / "prevalence_by_age_sex.csv",
            "y[k,a]",
            {"strata": STRATA},
            distribution="binomial",
            size={"column": "Count"},
            share=True,
            column="NationalPrevalence",
            strata={"sex": GENDER, "age": age},
        )
    data = found["y[men,20-24]"]
    assert (len(found), data.times) == (6, (2007, 2011, 2016))
    assert (data.values[0], data.arguments["size"][0]) == (0.124, 779)


def test_eswatini_treatment_and_incidence(outside):
    folder = outside / "eswatini"
    bins = {"column": "AgeBin", "levels": ["[15,25)", "[15,25)", "[25,35)"]}
    schedules = {
        "treated": {"file": folder / "n_art.csv", "column": "n_art"},
        "art[k,a]": {
            "file": folder / "art_coverage_by_age_sex.csv",
            "column": "NationalARTPrevalence",
            "strata": {"sex": GENDER, "age": bins},
        },
    }
    top = {"strata": STRATA, "run": {"start": 1990}}
    with pytest.warns(hs.HivstochWarning) as notes:
        found = hs.load(MODEL | top | {"schedules": schedules}).schedules
    assert any("skipped: B3" in str(note.message) for note in notes)
    assert (found["treated"].times[-1], found["treated"].values[-1]) == (2024, 210_000)
    assert [found[f"art[women,{age}]"].values[0] for age in AGES] == [0.18, 0.18, 0.32]
    entry = {"column": "Incidence", "where": {"Endage": 49}, "strata": {"sex": GENDER}}
    incidence = observed(folder / "incidence_by_sex.csv", "y[k]", top, **entry)
    assert incidence["y[women]"].values == (3.14, 1.73)
