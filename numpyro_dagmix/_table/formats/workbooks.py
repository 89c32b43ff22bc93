"""From a sheet of an Excel or OpenDocument workbook to rows of cells."""

import datetime
import itertools
import re
import statistics
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from numpyro_dagmix._table.formats.content import (
    CHUNK_BYTES,
    Content,
    optional,
    parsing,
    zip_member,
    zip_sizes,
)
from numpyro_dagmix._table.grid import from_grid
from numpyro_dagmix._table.header import Merged
from numpyro_dagmix._table.source import (
    MAX_SHEET_CELLS,
    FileOptions,
    SizeCheck,
    Source,
    check_bytes,
    chosen_part,
)
from numpyro_dagmix._table.values import listed

_VALUE = re.compile(rb"<(?:\w+:)?(?:v|is)>[^<]|<(?:\w+:)?is><")
_FILLED = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
_ERROR = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"[^>]*>(?:<f[^>]*>(?:[^<]*</f>)?)?<v>([^<]*)')
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def xlsx_sheets(path: Path) -> dict[str, Content]:
    def elements(name: str) -> Iterator[ElementTree.Element]:
        return ElementTree.fromstring(b"".join(zip_member(path, name).chunks())).iter()

    links = {e.get("Id"): e.get("Target", "") for e in elements("xl/_rels/workbook.xml.rels")}
    return {
        sheet.attrib["name"]: zip_member(path, "xl/" + re.sub("^/?xl/", "", links[link]))
        for sheet in elements("xl/workbook.xml")
        for key, link in sheet.attrib.items()
        if sheet.tag.endswith("}sheet") and key.endswith("}id")
    }


def xlsx_width(sheet: Content) -> int:
    """How many cells most of the first rows fill."""
    for block in _blocks(sheet):
        if counts := [n for row in block.split(b"row>") if (n := len(_VALUE.findall(row)))]:
            return statistics.median_low(counts)
    return 0


def ods_width(content: Content) -> int:
    """The same for a first sheet that is long, and so slow to load; otherwise 0."""
    if len(content.head) < CHUNK_BYTES or b"</table:table>" in content.head:
        return 0
    rows = content.head.split(b"</table:table-row>")
    return statistics.median_low(row.count(b"office:value-type=") for row in rows)


def check_extent(sheet: Content) -> None:
    """calamine holds every cell up to the last, and aborts the process if it cannot."""
    declared = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', sheet.head)
    if not declared or _column(declared[1]) * int(declared[2]) <= MAX_SHEET_CELLS:
        return
    # Formats alone may stretch the declared size.
    height, letters = 0, set()
    for block in _blocks(sheet):
        for column, row in _FILLED.findall(block):
            height = int(row)
            letters.add(column)
    last = max(letters, key=_column, default=b"A")
    if height * _column(last) > MAX_SHEET_CELLS:
        raise ValueError(
            f"the sheet has values as far as row {height} and column {last.decode()}, and the "
            f"limit is {MAX_SHEET_CELLS:,} cells. Delete any stray ones, or save it as CSV."
        )


def xlsx_errors(sheet: Content) -> Iterator[tuple[int, int, str]]:
    """The row, column and text of each error, such as #DIV/0!, which calamine leaves empty."""
    for block in _blocks(sheet):
        for column, row, text in _ERROR.findall(block) if b't="e"' in block else ():
            yield int(row) - 1, _column(column) - 1, text.decode()


def ods_merged(content: Content, title: str) -> list[Merged]:
    if not any(b"-spanned" in block for block in _blocks(content)):
        return []

    def count(element: ElementTree.Element, what: str) -> int:
        return int(element.get(f"{_TABLE}number-{what}", 1))

    merged: list[Merged] = []
    row = 0
    with content.open() as stream:
        for _, element in ElementTree.iterparse(stream):
            if element.tag == f"{_TABLE}table":
                if element.get(f"{_TABLE}name") == title:
                    return merged
                merged, row = [], 0
            elif element.tag == f"{_TABLE}table-row":
                column = 0
                for cell in element:
                    down, across = count(cell, "rows-spanned"), count(cell, "columns-spanned")
                    if down * across > 1:
                        merged.append(((row, column), (row + down - 1, column + across - 1)))
                    column += count(cell, "columns-repeated")
                row += count(element, "rows-repeated")
                element.clear()
    return []


def _blocks(content: Content) -> Iterator[bytes]:
    """The XML in pieces that end with a row."""
    rest = b""
    for chunk in itertools.chain(content.chunks(), [b"row>"]):
        block, end, rest = (rest[-16 * CHUNK_BYTES :] + chunk).rpartition(b"row>")
        yield block + end


def _column(letters: bytes) -> int:
    """A is 1, and AA is 27."""
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


Rows = list[list[Any]]


def is_workbook(members: Collection[str]) -> bool:
    return any(name in members for name in ("xl/workbook.xml", "xl/workbook.bin", "content.xml"))


def from_workbook(path: Path, options: FileOptions, check: SizeCheck) -> Source:
    book = _Workbook(path, check)
    if options.sheet is not None:
        used = [title := chosen_part(book.titles, options.sheet, "sheet")]
        rows, merged = book.read(title)
    else:
        used = [title for title in book.visible if book.is_used(title)] or book.titles[:1]
        # A cover sheet has one column.
        for title in [*used, used[0]]:
            rows, merged = book.read(title)
            if len(used) == 1 or any(len(row) - row.count("") > 1 for row in rows):
                break
    for (top, left), (bottom, _) in merged:
        for row in rows[top + 1 : bottom + 1]:
            row[left : left + 1] = rows[top][left : left + 1]
    source = from_grid(enumerate(rows, 1), options.header, check, None, merged)
    if len(used) > 1:
        source.notices.insert(
            0,
            f"The workbook has the sheets {listed(used)}, and {title!r} was read. Choose another "
            "with sheet= (--sheet).",
        )
    return source


class _Workbook:
    def __init__(self, path: Path, check: SizeCheck) -> None:
        calamine = optional("python_calamine", "excel")
        self._check, members = check, zip_sizes(path) if zipfile.is_zipfile(path) else {}
        check_bytes(max(members.values(), default=0))
        self._ods = zip_member(path, "content.xml") if "content.xml" in members else None
        if self._ods:
            check([""] * ods_width(self._ods), 0)
        with parsing("a workbook without a password"), path.open("rb") as file:
            self._book = calamine.CalamineWorkbook.from_filelike(file)
            self._xlsx: dict[str, Content] = (
                xlsx_sheets(path) if "xl/workbook.xml" in members else {}
            )
        sheets = self._book.sheets_metadata
        sheets = [sheet for sheet in sheets if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
        if not sheets:
            raise ValueError("the workbook has no worksheet.")
        self.titles = [sheet.name for sheet in sheets]
        self.visible = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]

    def is_used(self, title: str) -> bool:
        if title in self._xlsx:
            return xlsx_width(self._xlsx[title]) > 0
        with parsing("a workbook"):
            return self._book.get_sheet_by_name(title).height > 0

    def read(self, title: str) -> tuple[Rows, list[Merged]]:
        if xml := self._xlsx.get(title):
            self._check([""] * xlsx_width(xml), 0)
            check_extent(xml)
        with parsing("a workbook"):
            sheet = self._book.get_sheet_by_name(title)
            rows = [list(map(_cell, row)) for row in sheet.to_python(skip_empty_area=False)]
            for row, column, error in xlsx_errors(xml) if xml else ():
                rows[row][column] = error
            merged = ods_merged(self._ods, title) if self._ods else None
            return rows, merged or sheet.merged_cell_ranges or []


def _cell(value: Any) -> Any:
    """A workbook stores whole numbers as floats, and a date is a time at midnight."""
    if type(value) is float and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    return value
