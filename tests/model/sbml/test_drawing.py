"""Markup that only draws a model is passed over, whatever its faults."""

import pytest

import hivstoch as hs
from tests.model.sbml.models import decay

LAYOUT, RENDER, GROUPS = (
    f"http://www.sbml.org/sbml/level3/version1/{package}/version1"
    for package in ("layout", "render", "groups")
)
DECLARED = f'xmlns:l="{LAYOUT}" l:required="false" xmlns:r="{RENDER}" r:required="false"'
FAULTY = {
    "unknown element": "<l:listOfLayouts><r:listOfGlobalRenderInformation>"
    '<r:globalRenderInformation r:id="g"/></r:listOfGlobalRenderInformation></l:listOfLayouts>',
    "empty, twice": "<l:listOfLayouts/><l:listOfLayouts></l:listOfLayouts >",
    "bad values": '<l:listOfLayouts note="/>"><l:layout l:id="1 é>">\n'
    '<l:dimensions l:width="wide"/></l:layout></l:listOfLayouts>',
    "undeclared prefix": '<l:listOfLayouts><l:layout xsi:type="x"/></l:listOfLayouts>',
    "default namespace": f'<listOfLayouts xmlns="{LAYOUT}"><layout id="X"/></listOfLayouts>',
    "no namespace": "<listOfLayouts><layout/></listOfLayouts>",
    "misplaced": "<r:listOfColorDefinitions><r:colorDefinition/></r:listOfColorDefinitions>",
    "groups": f'<g:listOfGroups xmlns:g="{GROUPS}"><g:group/></g:listOfGroups>',
}
ANNOTATION = (
    '<annotation><listOfLayouts xmlns="http://projects.eml.org/bcb/sbml/level2"><layout><oops/>'
    '</layout></listOfLayouts><layoutId xmlns="http://projects.eml.org/bcb/sbml/level2"/>'
    '<listOfRenderInformation xmlns="http://projects.eml.org/bcb/sbml/render/level2">'
    '<renderInformation xsi:type="x"/></listOfRenderInformation></annotation>'
)


@pytest.fixture
def read(tmp_path):
    def loaded(text):
        (tmp_path / "m.xml").write_text(text, encoding="utf-8")
        return hs.load(tmp_path / "m.xml")

    return loaded


def drawn(text, markup, declared=DECLARED):
    text = text.replace("<sbml ", f"<sbml {declared} ")
    return text.replace("<listOfCompartments>", f"{markup}<listOfCompartments>")


@pytest.mark.parametrize("level", [(2, 4), (3, 1), (3, 2)])
@pytest.mark.parametrize("markup", [*FAULTY.values(), ANNOTATION], ids=[*FAULTY, "annotation"])
def test_a_faulty_drawing_changes_nothing(markup, level, read):
    text = decay(level=level).text()
    assert read(drawn(text, markup)) == read(text)


@pytest.mark.parametrize("required", ["", 'l:required="true"', "l:required = 'no'"])
def test_nor_do_its_attributes_on_the_core(required, read):
    text = decay().text()
    marked = drawn(text, "", f'xmlns:l="{LAYOUT}" {required}')
    assert read(marked.replace("<species ", '<species l:x="1" ')) == read(text)


def test_text_that_only_looks_like_a_drawing_stays(read):
    model = decay()
    model.model.setName("a l:x='1' <l:layout/>")
    assert read(drawn(model.text(), "<!-- <l:a> -->")).title == "a l:x='1' <l:layout/>"


def test_a_fault_in_the_core_is_still_refused_with_its_line(read):
    text = drawn(decay().text(), FAULTY["bad values"]).replace(' boundaryCondition="false"', "")
    line = text[: text.index("<species ")].count("\n") + 1
    with pytest.raises(hs.InputError, match=f"m.xml: line {line} .*boundaryCondition"):
        read(text)


def test_a_part_of_the_model_inside_a_drawing_is_not_dropped(read):
    text = drawn(decay().text(), "").replace("listOfReactions", "l:listOfReactions")
    with pytest.raises(hs.InputError, match="<reaction> in its layout"):
        read(text)


def test_a_drawing_added_to_our_own_file_leaves_its_annotation_in_force(read, tmp_path):
    text = hs.convert("sicat", tmp_path / "ours.xml").read_text(encoding="utf-8")
    assert read(drawn(text, FAULTY["unknown element"])) == hs.load("sicat")
