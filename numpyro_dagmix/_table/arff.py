"""The columns of an ARFF file.

SciPy's reader drops instance weights without a word, and refuses text and accents.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from numpyro_dagmix._table.content import File
from numpyro_dagmix._table.decoding import text_lines
from numpyro_dagmix._table.grid import gather
from numpyro_dagmix._table.header import Line
from numpyro_dagmix._table.source import RawColumn, Source
from numpyro_dagmix._table.values import spells_number
from numpyro_dagmix._words import brief, keyword

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"(?i)@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)")
_VALUE = re.compile(rf"\s*({_QUOTED}|[^,\t]*)\s*[,\t]")
_BEFORE_COMMENT = re.compile(rf"""((?:{_QUOTED}|[^'"])+?)(?<=\s)%""")
_WEIGHT = re.compile(r",\s*\{[\d.\s]+\}$")
# A column's name, and its levels if it declares them.
Attributes = list[tuple[str, list[str] | None]]


def from_arff(file: File) -> Source:
    """The columns of an ARFF file, with the levels that it declares."""
    stripped = enumerate(map(str.strip, text_lines(file)), 1)
    lines = ((place, line) for place, line in stripped if line and line[0] != "%")
    attributes = _attributes(lines)
    file.options.check_size(0, len(attributes))
    file.check_length()
    source = gather(_arff_rows(lines), [name for name, _ in attributes], ragged=False)
    for place, (name, levels) in enumerate(attributes):
        if levels is not None:
            source.columns[place] = _nominal(name, levels, source.columns[place], source.lines)
    return replace(source, decimal=".", notices=[])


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


def _arff_rows(lines: Iterator[tuple[int, str]]) -> Iterator[Line]:
    for place, line in lines:
        if "%" in line and (commented := _BEFORE_COMMENT.match(line)):
            line = commented[1].rstrip()
        if line[-1] == "}" and _WEIGHT.search(line):
            raise ValueError(
                f"line {place} ends with an instance weight. Make the weights an attribute, and "
                f"name it in {keyword('weights')} or {keyword('counts')}."
            )
        if line[0] == "{":
            raise ValueError(f"line {place} is a sparse row. Save the file as dense ARFF, or CSV.")
        yield place, list(map(_unquoted, _split(line)))


def _nominal(name: str, levels: list[str], cells: RawColumn, places: Sequence[int]) -> RawColumn:
    """An attribute's cells as a categorical of its declared levels."""
    declared = pd.Index([level for level in dict.fromkeys(levels) if level != "?"], dtype=object)
    codes = declared.get_indexer(cells)
    for row in np.flatnonzero((codes < 0) & (cells != "?"))[:1]:
        raise ValueError(
            f"line {places[row]} has {brief(cells[row])}, which {name!r} does not declare. "
            "Correct the cell, or add it to the attribute's levels."
        )
    if all(level.isdecimal() and spells_number(level) for level in declared):
        declared = declared.astype(int)
    return pd.Categorical.from_codes(codes, declared)
