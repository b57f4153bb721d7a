"""SBML export of a stratified model."""

import re

import pytest

import hivstoch as hs
from hivstoch.model.sbml import from_sbml, to_sbml
from tests.support import ROOT

libsbml = pytest.importorskip("libsbml")


@pytest.fixture(scope="module")
def scenario():
    return hs.load(ROOT / "scenarios" / "sex-and-risk.toml").set({"beta[men]": "beta[women]/2"})


def test_it_is_valid_shares_its_sums_and_comes_back(scenario):
    text = to_sbml(scenario)
    document = libsbml.readSBMLFromString(text)
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    model = document.getModel()
    assert model.getSpecies("I_women_high").getName() == "I[women,high]"
    assert model.getInitialAssignment("beta_men") is not None
    assert len(re.findall(r"<ci> partners_low </ci>\s*<ci> I_men_low </ci>", text)) == 1
    assert hs.load(from_sbml(text, "model")) == scenario


def test_the_sbml_alone_has_the_same_ode(scenario):
    edited = to_sbml(scenario).replace('name="HIV by sex and risk"', 'name="Edited"')
    with pytest.warns(hs.HivstochWarning, match="has changed since"):
        flat = hs.load(from_sbml(edited, "model"))
    assert not flat.strata
    ours, theirs = hs.ode(scenario), hs.ode(flat)
    for key in ours:
        column = re.sub(r"[\[,]", "_", key).removesuffix("]")
        assert theirs[column].to_numpy() == pytest.approx(ours[key].to_numpy(), rel=1e-6, abs=1e-6)
