"""Weka's ARFF. SciPy's reader refuses text attributes, accents and sparse rows."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from numpyro_dagmix._table.formats.content import Content
from numpyro_dagmix._table.formats.encodings import parse_lines
from numpyro_dagmix._table.layout.body import gather
from numpyro_dagmix._table.layout.lines import Line
from numpyro_dagmix._table.source import FileOptions, SizeCheck, Source
from numpyro_dagmix._table.values import brief, is_number

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"(?i)@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)")
_VALUE = re.compile(rf"\s*((?:\d+\s+)?(?:{_QUOTED})|[^,\t]*)\s*[,\t]")
_BEFORE_COMMENT = re.compile(rf"""((?:{_QUOTED}|[^'"])+?)(?<=\s)%""")
_WEIGHT = re.compile(r",\s*\{[\d.\s]+\}$")
# A column's name, and its levels if it declares them.
Attributes = list[tuple[str, list[str] | None]]


def from_arff(content: Content, options: FileOptions, check: SizeCheck) -> Source:
    def parse(text: Iterator[str]) -> Source:
        stripped = enumerate(map(str.strip, text), 1)
        lines = ((place, line) for place, line in stripped if line and line[0] != "%")
        attributes = _attributes(lines)
        names = [name for name, _ in attributes]
        check(names, 0)
        content.check_length()
        columns, places = gather(_rows(lines, attributes), names, False, [])
        typed = [_typed(*pair, places) for pair in zip(attributes, columns, strict=True)]
        return Source(names, typed, pd.RangeIndex(len(places)), True, ".", lines=places)

    return parse_lines(content, options, parse)


def _attributes(lines: Iterator[tuple[int, str]]) -> Attributes:
    attributes: Attributes = []
    for place, line in lines:
        if line.lower().startswith("@data") and attributes:
            return attributes
        found = _ATTRIBUTE.match(line)
        if found and not found[2].lower().startswith("relational"):
            nominal = re.match(r"\{(.*)\}", found[2])
            levels = list(map(_unquoted, _split(nominal[1]))) if nominal else None
            attributes.append((_unquoted(found[1]), levels))
        elif not line.lower().startswith("@relation"):
            raise ValueError(f"line {place} ({brief(line)}) is not an attribute of a flat table.")
    raise ValueError("it is damaged, or is not an ARFF file (it has no @data).")


def _split(line: str) -> list[str]:
    return _VALUE.findall(line + ",") if re.search("['\"\t]", line) else line.split(",")


def _unquoted(value: str) -> str:
    value = value.strip()
    return re.sub(r"\\(.)", r"\1", value[1:-1]) if value.startswith(("'", '"')) else value


def _rows(lines: Iterator[tuple[int, str]], attributes: Attributes) -> Iterator[Line]:
    # A sparse row lists only the cells that are not 0, or not the first level.
    zeros = [levels[0] if levels else "0" for _, levels in attributes]
    for place, line in lines:
        if "%" in line and (commented := _BEFORE_COMMENT.match(line)):
            line = commented[1].rstrip()
        if line[-1] == "}" and _WEIGHT.search(line):
            raise ValueError(
                f"line {place} ends with an instance weight. Make the weights an attribute, and "
                "name it in weights= (--weights) or counts= (--counts)."
            )
        if line[0] != "{":
            yield place, list(map(_unquoted, _split(line)))
            continue
        cells = zeros.copy()
        for entry in filter(str.strip, _split(line[1:].removesuffix("}"))):
            column, _, value = entry.strip().partition(" ")
            if not column.isdecimal() or int(column) >= len(cells):
                raise ValueError(f"line {place} has {brief(entry)}, which names no attribute.")
            cells[int(column)] = _unquoted(value)
        yield place, cells


def _typed(
    attribute: tuple[str, list[str] | None], cells: np.ndarray, places: list[int]
) -> np.ndarray | pd.Categorical:
    name, levels = attribute
    if levels is None:
        return cells
    declared = pd.Index([level for level in dict.fromkeys(levels) if level != "?"], dtype=object)
    codes = declared.get_indexer(cells)
    for row in np.flatnonzero((codes < 0) & (cells != "?"))[:1]:
        raise ValueError(
            f"line {places[row]} has {brief(cells[row])}, which {name!r} does not declare. "
            "Correct the cell, or add it to the attribute's levels."
        )
    if all(level.isdecimal() and is_number(level) for level in declared):
        declared = declared.astype(int)
    return pd.Categorical.from_codes(codes, declared)
