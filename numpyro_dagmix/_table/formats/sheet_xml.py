"""What calamine does not tell: a sheet's size before it is loaded, errors, and ODS merges."""

import itertools
import re
import statistics
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from numpyro_dagmix._table.formats.content import CHUNK_BYTES, Content, zip_member
from numpyro_dagmix._table.layout.lines import Merged
from numpyro_dagmix._table.limits import MAX_SHEET_CELLS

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
