"""Parses XML into a libsbml document, first rejecting input that libsbml cannot safely read."""

import re
from typing import Any
from xml.parsers import expat

import libsbml

from hivstoch import limits
from hivstoch.errors import InputError
from hivstoch.model.loading.diagnostics import combined_error
from hivstoch.model.sbml.drawing import without_drawing

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ (.*)")


def parse_sbml(text: str, label: str) -> Any:
    """Return the libsbml document for `text`, or raise an InputError that lists its errors."""
    # The text is already decoded, so the declared encoding no longer holds.
    body = re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", text)
    text = f'<?xml version="1.0" encoding="UTF-8"?>{body}'
    try:
        text = without_drawing(text)
        problems = _Scan().problems(text)
    except InputError as error:
        problems = [str(error)]
    except expat.ExpatError as error:
        problems = [f"line {error.lineno} is not sound XML: {expat.ErrorString(error.code)}."]
    if problems:
        raise combined_error(label, problems)
    document = libsbml.readSBMLFromString(text)
    errors = (document.getError(index) for index in range(document.getNumErrors()))
    problems = [_message(error) for error in errors if error.isError() or error.isFatal()]
    if not problems and document.getLevel() < 2:
        problems = ["is SBML Level 1. Export it as Level 2 or 3."]
    if problems or document.getModel() is None:
        raise combined_error(label, problems or ["holds no <model>."])
    return document


def _message(error: Any) -> str:
    detail = error.getMessage().strip().rsplit("\n", 1)[-1].strip()
    detail = "" if detail.startswith("Reference:") else f" {detail[:300]}"
    return f"line {error.getLine()} is not valid SBML: {error.getShortMessage()}.{detail}"


class _Scan:
    """A quick pass that finds SBML packages, and nesting that would overflow libsbml's stack."""

    def __init__(self) -> None:
        self._open: list[tuple[str, int]] = []  # each open element, and the depth it has reached
        self._packages: dict[str, None] = {}

    def problems(self, text: str) -> list[str]:
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler = self._start
        parser.EndElementHandler = lambda _: self._open.pop()
        parser.Parse(text, True)
        return [
            f"uses the SBML package '{package}', which is not supported. Export it as core SBML."
            for package in self._packages
        ]

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        local, depth = tag.rpartition(" ")[2], 0
        if not self._open and local != "sbml":
            raise InputError(f"is not SBML: it begins with <{local[:40]}>, not <sbml>.")
        if self._open:
            # libsbml stores a sum of n terms as n nested pairs.
            parent, depth = self._open[-1]
            self._open[-1] = parent, depth + (parent == "apply")
        self._open.append((local, depth))
        if len(self._open) > limits.XML_DEPTH:
            raise InputError(f"is nested deeper than the limit of {limits.XML_DEPTH:,}.")
        if depth > limits.XML_OPERANDS:
            raise InputError(f"has a formula past the limit of {limits.XML_OPERANDS:,} operands.")
        for key, value in {tag: "", **attributes}.items():
            used = _PACKAGE.fullmatch(key)
            if used and (used[2] != "required" or value in ("true", "1")):
                self._packages[used[1]] = None
