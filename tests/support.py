"""Paths and reference values shared by the tests."""

import json
from pathlib import Path

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
BUILT_INS = ["sicat", "seir", "slita", "screening"]
PAPERS = json.loads((DATA / "reference" / "papers.json").read_text(encoding="utf-8"))
EXTINCTIONS = json.loads((DATA / "reference" / "extinction.json").read_text(encoding="utf-8"))
EXPECTED = json.loads((DATA / "cases" / "expected.json").read_text(encoding="utf-8"))


def case(name):
    return DATA / "cases" / f"{name}.toml"
