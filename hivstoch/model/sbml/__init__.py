"""SBML import and export. The submodules need the optional libsbml, so they are imported late."""

from typing import Any

from hivstoch.errors import InputError
from hivstoch.model.scenario import Scenario


def from_sbml(text: str, label: str) -> dict[str, Any]:
    """Return the scenario document for an SBML Level 2 or 3 model, called `label` in messages."""
    _require_libsbml()
    from hivstoch.model.sbml.annotation import document_of

    return document_of(text, label)


def to_sbml(scenario: Scenario) -> str:
    """Return a scenario as SBML Level 3 Version 2, with the full scenario in an annotation."""
    _require_libsbml()
    from hivstoch.model.sbml.annotation import annotated

    return annotated(scenario)


def _require_libsbml() -> None:
    try:
        import libsbml  # noqa: F401
    except ImportError:
        raise InputError(
            'SBML needs python-libsbml. In your clone of hivstoch, run: pip install ".[sbml]"'
        ) from None
