import json
import subprocess
import sys
from math import exp

import pytest
from typer.testing import CliRunner

import hivstoch as hs
from hivstoch.cli.main import app
from tests.support import BUILT_INS, DATA, ROOT, case


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def invoke(*words, code=0):
    result = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def printed(*words, code=0):
    return json.loads(invoke(*words, "--json", code=code).stdout)


def test_the_main_job(tmp_path):
    result = invoke("run", "sicat")
    assert "The chance that transmission has ended by day 365" in result.stdout
    assert (result.stdout + result.stderr).lower().count("picked") == 1
    folder = tmp_path / "outputs" / "sicat"
    assert f"seed {hs.read(folder).seed}" in result.stdout
    for name in (
        "run.json",
        "summary.parquet",
        "outcomes.parquet",
        "report.html",
        "figures/ensemble.png",
    ):
        assert (folder / name).stat().st_size > 500


def test_flags_reach_the_run_and_a_folder_repeats_it():
    flags = "--set beta1=2*beta2 --set I=3 --until 20 --every 10 --scale 2 --replicates 1e2"
    flags += " --method tau --seed 7 --keep 4"
    first = printed("run", "sicat", *flags.split())
    assert [first[key] for key in ("seed", "method", "replicates")] == [7, "tau", 100]
    expected = hs.run(
        hs.load("sicat").set(beta1=0.0003, I=3),
        until=20,
        every=10,
        scale=2,
        replicates=100,
        method="tau",
        seed=7,
        keep=4,
    )
    for out in (first["out"], printed("run", first["out"])["out"]):
        assert hs.read(out).trajectories.equals(expected.trajectories)
    assert printed("run", first["out"], "--resume", "--replicates", 150)["replicates"] == 150


def test_list_show_and_ode():
    assert sorted(entry["name"] for entry in printed("list")["models"]) == sorted(BUILT_INS)
    assert {"name": "I1 -> I2", "move": "I1 -> I2", "rate": "theta*I1", "wait": None} in printed(
        "show", "screening"
    )["events"]
    assert "def entry" in invoke("show", "screening", "--code").stdout
    solution = printed("ode", "screening", "--until", 10, "--every", 10)
    assert solution["time"] == [0, 10]
    assert solution["values"]["S"] == pytest.approx([14990, 115.33235])


def test_a_new_file_goes_through_every_command(tmp_path):
    invoke("new", "my model.toml")
    invoke("new", "my model.toml", code=2)
    model, few = "my model.toml", ("--replicates", 200, "--seed", 1, "--until", 10)
    assert "Can infect, or can come to: I." in invoke("show", model).stdout
    assert set(printed("extinction", model, *few)["estimates"]) == {"simulate", "branching"}
    assert printed("analyze", model)["r0"] == pytest.approx(0.5 / 0.3)
    assert printed(
        "validate", model, "--seed", 1, "--until", 10, "--scales", "1,4096", "--replicates", 500
    )["passed"]
    assert [
        point["tau"] for point in printed("sweep", model, "--vary", "tau=0.1:0.3:3", *few)["points"]
    ] == [0.1, 0.2, 0.3]
    differences = printed("compare", model, "--against", "tau=0.9,beta=0.4", *few)["differences"]
    assert next(row for row in differences if row["variable"] == "infections")["high"] < 0
    assert (
        "Infections caused by each stage" in invoke("run", model, "--people", "--csv", *few).stdout
    )
    assert len(list((tmp_path / "outputs").glob("*/report.html"))) == 6
    invoke("report", "outputs/my model", "--format", "svg")
    assert (tmp_path / "outputs" / "my model" / "figures" / "tree.svg").exists()
    assert (tmp_path / "outputs" / "my model" / "summary.csv").exists()


def test_sbml_in_and_out():
    pytest.importorskip("libsbml")
    invoke("convert", "screening", "model.xml")
    invoke("new", "copy.toml", "--from", "model.xml")
    for model in ("model.xml", "copy.toml"):
        assert printed("analyze", model, "--infected", "I1,I2,A")["r0"] == pytest.approx(
            57.65870248
        )


def test_set_applies_to_both_sides_of_a_comparison_but_does_not_erase_it(tmp_path):
    (tmp_path / "other.toml").write_text('extends = "sicat"\n[parameters]\nu1 = 0.2')
    rows = printed(
        "compare",
        "sicat",
        "other.toml",
        "--set",
        "I=0",
        "--set",
        "C=0",
        "--set",
        "A=0",
        "--until",
        5,
    )["differences"]
    assert {(row["scenario"], row["mean"]) for row in rows} == {("other", 0)}
    assert "wipe out" in invoke("compare", "sicat", "other.toml", "--set", "u1=0.1", code=2).stderr


def test_a_failed_check_exits_with_1():
    assert (
        printed("validate", case("limited-slots"), "--replicates", 1000, code=1)["passed"] is False
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run sciat", "Did you mean 'sicat'"),
        ("run sicat --set beta=1", "Did you mean 'beta"),
        ("run sicat --set beta1", "NAME=VALUE"),
        ("run sicat --set I=-1", "negative"),
        ("run sicat --set I=0.5", "--scale"),
        ("run sicat --set u1=-1", "u1 is negative"),
        ("run sicat --method fast", "exact"),
        ("run sicat --replicates 0", "replicates"),
        ("run sicat --workers 0", "workers"),
        ("run sicat --every 1e-12", "limit"),
        ("run sicat --until nan", "until"),
        ("run sicat --people --method tau", "agents"),
        ("compare sicat", "at least one"),
        ("run", "Missing argument"),
        ("report nowhere", "not a folder"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(words, message, tmp_path):
    result = invoke(*words.split(), code=2)
    assert message in result.stderr
    assert not result.stdout
    assert not list(tmp_path.glob("outputs/*"))


def test_a_title_stays_text(tmp_path):
    (tmp_path / "m.toml").write_text(
        'extends = "sicat"\ntitle = "[bold red]$x$[/] :smile: \\u001b[2J"'
    )
    for words in (("show",), ("run", "--until", 2)):
        text = invoke(words[0], "m.toml", *words[1:]).stdout
        assert "[bold red]$x$[/] :smile:" in text
        assert "\x1b" not in text


def test_help_imports_none_of_the_heavy_libraries():
    heavy = {
        "numpy",
        "numba",
        "scipy",
        "pandas",
        "pyarrow",
        "matplotlib",
        "sympy",
        "pydantic",
        "jinja2",
    }
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "hivstoch", "--help"],
        capture_output=True,
        text=True,
    )
    assert "extinction" in run.stdout
    assert heavy.isdisjoint(line.split("|")[-1].strip() for line in run.stderr.splitlines())


def test_draws_from_a_table_meet_set_resume_and_against(tmp_path):
    (tmp_path / "draws.csv").write_text("g,I\n0.2,10\n0.5,20\n")
    model, flags = DATA / "inference" / "uncertain-rate.toml", "--draws draws.csv --method ode"
    flags = f"{flags} --set I=50 --replicates 2".split()
    first = printed("run", model, *flags, "--set", "g=2*g", "--csv")
    assert first["draws"] == {"from": "the table", "names": ["g"]}
    assert first["final"]["I"]["mean"] == pytest.approx(25 * (exp(-0.8) + exp(-2)), rel=1e-6)
    assert "ode_sd" in (tmp_path / first["out"] / "summary.csv").read_text("utf-8")
    (halved,) = printed("compare", model, *flags, "--against", "g=g/2")["differences"]
    assert halved["other"] == pytest.approx(25 * (exp(-0.2) + exp(-0.5)), rel=1e-6)
    assert halved["chance_higher"] == 1
    (tmp_path / "draws.csv").unlink()
    invoke("run", first["out"], "--resume", "--replicates", 3)
    assert hs.read(first["out"]).outcomes["g"].tolist() == [0.4, 1, 0.4]


def test_show_gives_priors_and_a_schedule_of_parameters():
    words = ["show", ROOT / "scenarios" / "uncertain.toml", "--set", "beta=beta/2", "--set", "I=9"]
    facts = printed(*words)
    assert facts["schedules"] == {
        "treat": {"times": [2004, 2012], "values": [0, 0.3], "between": "linear"}
    }
    assert facts["priors"]["ready"] == "uniform(low 2008, high 2016)"
    assert facts["adjustments"] == {"beta": "beta/2", "I": False}
    text = invoke(*words).stdout
    assert "each draw becomes beta/2" in text and "not drawn" in text
    assert "generates no code" in invoke(*words, "--code", "--method", "ode", code=2).stderr
