import re

import pytest

from hivstoch.errors import HivstochWarning, InputError
from hivstoch.model.files.load import load

TEXT = """title = "Côte d’Ivoire"
[parameters]
k = 0.5
[initial]
X = 100
[equations]
X = "–k×X"
"""


@pytest.fixture
def error_of(tmp_path):
    def message(text):
        (tmp_path / "m.toml").write_bytes(text.encode() if isinstance(text, str) else text)
        with pytest.raises(InputError) as caught:
            load(tmp_path / "m.toml")
        return str(caught.value)

    return message


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(encoding, end, tmp_path):
    path = tmp_path / "mon modèle.toml"
    path.write_bytes(TEXT.replace("\n", end).encode(encoding))
    scenario = load(path)
    assert (scenario.title, str(scenario.events[0].rate)) == ("Côte d’Ivoire", "k*X")


@pytest.mark.parametrize(
    ("typed", "corrected"),
    [
        ("k = “1/2”", 'k = "1/2"'),
        ("k = 0,5 # a,b", "k = 0.5 # a,b"),
        ('k = { value = 0,5, about = "1,5" }', 'k = { value = 0.5, about = "1,5" }'),
        ("k = 1,000,000", "k = 1_000_000"),
        ("k = .5", "k = 0.5"),
        ("k = 5.", "k = 5.0"),
        ("k = 1e−3", "k = 1e-3"),
        ("k\u00a0= 1", "k = 1"),
        ("k = 1/50", 'k = "1/50"'),
        ('k = "1/50', 'k = "1/50"'),
        ("k = { value = min(1, 2) }", 'k = { value = "min(1, 2)" }'),
        ("β₁ = 0,5", '"β₁" = 0.5'),
        ("dX/dt = -k*X", '"dX/dt" = "-k*X"'),
        ('X\' = "-k*X"', '"X\'" = "-k*X"'),
        ("infected = [I, A]", 'infected = ["I", "A"]'),
        ('extends = "C:\\Users\\me\\m.toml"', 'extends = "C:/Users/me/m.toml"'),
    ],
)
def test_a_faulty_line_is_shown_corrected(typed, corrected, error_of):
    message = error_of(TEXT.replace("k = 0.5", typed))
    assert "line 3 " in message
    assert re.search(rf"Write:\s+{re.escape(corrected)}$", message, re.MULTILINE)


def test_a_comma_before_three_digits_is_not_guessed(error_of):
    assert "if it marks decimals" in error_of(TEXT.replace("100", "14,990"))


def test_slips_of_syntax_arrive_with_the_other_faults(error_of):
    message = error_of(TEXT.replace("0.5", "0,5").replace("100", "“100”").replace("×X", "×Y"))
    assert re.search(r"(?s)3 errors.*line 3.*line 5.*'Y' is not defined", message)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + 'X = "1"\n', "line 8: This key or section is given twice"),
        (TEXT + "[run\n", "line 8: Expected ']'"),
        (TEXT + "a = [1,\n", "left open"),
        ("a = " + "[" * 100_000, "nested"),
        ("a." * 100_000 + "a = 1", "nested"),
        ("a = " + "9" * 10_000, "digits"),
        ("#" * 10_000_001, "limit of 10,000,000 bytes"),
        (b"PK\x03\x04...", "Save it as plain text"),
        (b"\x81\x8d\xff", "Save it as UTF-8"),
        (TEXT.encode() + b"# \xe9", "a character on line 8"),
        pytest.param("a = [" + "1," * 2_000_001, "limit of 2,000,000", id="too many values"),
        ("", "initial: is missing"),
    ],
    ids=lambda text: str(text)[-14:],
)
def test_files_that_cannot_be_mended(text, message, error_of):
    assert message in error_of(text)


def test_another_code_page_gets_a_warning(tmp_path):
    text = TEXT.replace("Côte d’Ivoire", "Модель").replace("×", "*")
    (tmp_path / "m.toml").write_bytes(text.encode("cp1251"))
    with pytest.warns(HivstochWarning, match="read as Windows-1252"):
        load(tmp_path / "m.toml")


def test_decimal_commas_that_make_a_sound_list_get_a_warning(tmp_path):
    (tmp_path / "m.toml").write_text(TEXT + "[sweep]\nk = [0,1, 0,5]", encoding="utf-8")
    with pytest.warns(HivstochWarning, match="decimal commas"):
        load(tmp_path / "m.toml")
