import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def outside():
    """The folder of other people's test files, which are no part of this project."""
    folder = Path(os.environ.get("HIVSTOCH_OUTSIDE", ""))
    if not all((folder / part).is_dir() for part in ("dsmts", "hiv-sbml")):
        pytest.fail("Set HIVSTOCH_OUTSIDE to the folder that holds dsmts/ and hiv-sbml/.")
    return folder
