"""Removes SBML's layout, render and groups markup, so that errors in it do not block an import.

This is done before libsbml reads the file, because it reports many such errors as errors in the
core model.
"""

import re
from xml.parsers import expat

from hivstoch.errors import InputError

# The namespaces of Level 3's packages, then those of Level 2's annotations
_DRAWING = re.compile(
    r"http://www\.sbml\.org/sbml/level3/version\d+/(layout|render|groups)/version\d+"
    r"|http://projects\.eml\.org/bcb/sbml/(level2|render/.*)"
)
_MODEL_PART = re.compile(
    r"(model|compartment|species|(localP|p)arameter|reaction|speciesReference|kineticLaw"
    r"|initialAssignment|(assignment|rate|algebraic)Rule|constraint|event(Assignment)?)"
)
_TAG = re.compile(rb"""<(?:[^>"']++|"[^"]*+"|'[^']*+')*+>""")
_ATTRIBUTE = re.compile(rb"""(?<=\s)([^\s=]++)\s*+=\s*+(?:"[^"]*+"|'[^']*+')""")


def without_drawing(text: str) -> str:
    """Return the XML without its layout, render and groups markup, keeping line numbers.

    Text that is not well-formed XML is returned unchanged, for the caller to report.
    """
    data, pieces, done = text.encode(), [], 0
    try:
        spans = _Finder(data).spans()
    except expat.ExpatError:
        return text
    for start, end in spans:
        pieces += [data[done:start], b"\n" * data.count(b"\n", start, end)]
        done = end
    return b"".join([*pieces, data[done:]]).decode()


class _Finder:
    """Finds the byte ranges of drawing markup.

    It resolves namespace prefixes itself, because expat would reject an undeclared one.
    """

    def __init__(self, data: bytes) -> None:
        self._data, self._parser = data, expat.ParserCreate()
        self._found: list[tuple[int, int]] = []
        # For each open element outside a drawing, the prefixes that stand for a drawing namespace
        self._prefixes: list[frozenset[str]] = [frozenset()]
        self._depth = self._began = 0  # the depth within a drawing, and the byte where it began

    def spans(self) -> list[tuple[int, int]]:
        """Return the byte ranges of the drawing's elements and attributes, in order."""
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.EntityDeclHandler = self._entity
        self._parser.Parse(self._data, True)
        return self._found

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        prefix, _, local = tag.rpartition(":")
        if not self._depth:
            declared = {
                key.partition(":")[2]: bool(_DRAWING.fullmatch(uri))
                for key, uri in attributes.items()
                if key.partition(":")[0] == "xmlns"
            }
            drawn = self._prefixes[-1].difference(declared).union(filter(declared.get, declared))
            if prefix not in drawn and local != "listOfLayouts":
                self._prefixes.append(drawn)
                self._cut_attributes(drawn - {""})
                return
            self._began = self._parser.CurrentByteIndex
        self._depth += 1
        if _MODEL_PART.fullmatch(local):
            raise InputError(
                f"line {self._parser.CurrentLineNumber} has a <{local}> in its layout, render or "
                "groups markup, where it is no part of the model. Move it out, or delete it."
            )

    def _cut_attributes(self, prefixes: frozenset[str]) -> None:
        start = self._parser.CurrentByteIndex
        for match in _ATTRIBUTE.finditer(self._data, start, self._tag_end(start)):
            prefix, colon, local = match[1].decode().partition(":")
            if colon and (local if prefix == "xmlns" else prefix) in prefixes:
                self._found.append(match.span())

    def _end(self, _: str) -> None:
        if not self._depth:
            self._prefixes.pop()
            return
        self._depth -= 1
        if not self._depth:
            end = self._tag_end(self._began)
            if not self._data.endswith(b"/>", 0, end):
                end = self._tag_end(self._parser.CurrentByteIndex)
            self._found.append((self._began, end))

    def _tag_end(self, start: int) -> int:
        tag = _TAG.match(self._data, start)
        assert tag is not None, "expat has just read this tag"
        return tag.end()

    def _entity(self, *_: object) -> None:
        raise InputError("declares XML entities, which SBML does not use. Remove the <!DOCTYPE>.")
