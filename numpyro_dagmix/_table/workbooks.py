"""From a sheet of an Excel or OpenDocument workbook to a grid of cells.

calamine reads the cells. The XML is searched for what it does not tell: a sheet's size before it is
loaded, formulas that have no saved value, and OpenDocument's merged cells.
"""

import datetime
import itertools
import re
import statistics
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from numpyro_dagmix._table.content import File, chunks, optional, parsing
from numpyro_dagmix._table.header import Grid, Merged
from numpyro_dagmix._table.source import MAX_SHEET_CELLS
from numpyro_dagmix._words import first_few, keyword, quoted

_VALUE = re.compile(rb"<(?:\w+:)?(?:v|is)>[^<]|<(?:\w+:)?is><|office:value-type=")
_FILLED = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
# A formula whose saved value is empty text has the type "str", and an empty element for it.
_UNSAVED = re.compile(
    rb'<(?:\w+:)?c (?=[^>]*?\br="([A-Z]+\d+)")(?:[^>]*?(t="str"))?+[^>]*(?<!/)>\s*'
    rb"<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</(?:\w+:)?f>)\s*"
    rb"(?(2)|(?:<(?:\w+:)?v ?/>|<(?:\w+:)?v></(?:\w+:)?v>)?)\s*</(?:\w+:)?c>"
)
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"


def sheet_grid(file: File) -> Grid:
    """The rows of the chosen sheet, or else of the first visible one that holds a table."""
    calamine, path, options = optional("python_calamine", "excel"), file.path(), file.options
    root = zipfile.Path(path) if zipfile.is_zipfile(path) else None
    ods = root / "content.xml" if root and (root / "content.xml").exists() else None
    options.check_size(0, _width(ods) if ods and options.sheet is None else 0)
    with parsing("a workbook without a password"), path.open("rb") as stream:
        book = calamine.CalamineWorkbook.from_filelike(stream)
        xlsx = _xlsx_sheets(root) if root and (root / "xl/workbook.xml").exists() else {}
    sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    if not sheets:
        raise ValueError("the workbook has no worksheet.")

    def is_used(title: str) -> bool:
        if title in xlsx:
            return _width(xlsx[title]) > 0
        with parsing("a workbook"):
            return book.get_sheet_by_name(title, load_merged_cells=False).height > 0

    if options.sheet is None:
        visible = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
        titles = list(filter(is_used, visible)) or [sheets[0].name]
    else:
        titles = [options.chosen_part([sheet.name for sheet in sheets], "sheet")]
    for title in [*titles, titles[0]]:
        if xml := xlsx.get(title):
            options.check_size(0, _width(xml))
            _check_extent(xml)
        with parsing("a workbook"):
            sheet = book.get_sheet_by_name(title, load_merged_cells=not ods)
            cells = sheet.to_python(skip_empty_area=False, preserve_errors=True)
            rows = [list(map(_cell, row)) for row in cells]
            if ods:
                merged, unsaved = _ods_details(ods, title)
            else:
                merged = sheet.merged_cell_ranges or []
                unsaved = list(_xlsx_unsaved(xml)) if xml else []
        # A cover sheet has one column.
        if len(titles) == 1 or any(len(row) - row.count("") > 1 for row in rows):
            break
    if len(titles) > 1:
        file.note(
            f"The workbook has the sheets {quoted(titles)}, and {title!r} was read. Choose "
            f"another with {keyword('sheet')}."
        )
    if unsaved:
        file.note(
            f"Cells with a formula but no saved value were read as missing: {first_few(unsaved, 5)}"
            ". Open the workbook in Excel or LibreOffice, and save it again.",
            "formulas",
        )
    for (top, left), (bottom, _) in merged:
        for row in rows[top + 1 : bottom + 1]:
            row[left : left + 1] = rows[top][left : left + 1]
    return Grid(enumerate(rows, 1), merged=merged)


def _cell(value: object) -> object:
    """A cell with a whole float as an int, a date as a time at midnight and an error as text."""
    if type(value) is str:
        return value
    if type(value) is float and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    return getattr(value, "value", value)  # only calamine's errors, such as #DIV/0!, have one


def _xlsx_sheets(root: zipfile.Path) -> dict[str, zipfile.Path]:
    """The XML of each sheet, by title."""
    book, relations = (
        ElementTree.fromstring((root / "xl" / name).read_bytes()).iter()
        for name in ("workbook.xml", "_rels/workbook.xml.rels")
    )
    links = {each.get("Id"): each.get("Target", "") for each in relations}
    return {
        sheet.attrib["name"]: root / "xl" / re.sub("^/?xl/", "", links[link])
        for sheet in book
        for key, link in sheet.attrib.items()
        if sheet.tag.endswith("}sheet") and key.endswith("}id")
    }


def _width(sheet: zipfile.Path) -> int:
    """How many cells most of a sheet's first rows fill."""
    for block in _blocks(sheet):
        if counts := [n for row in block.split(b"row>") if (n := len(_VALUE.findall(row)))]:
            return statistics.median_low(counts)
    return 0


def _check_extent(sheet: zipfile.Path) -> None:
    """Refuse a vast sheet: calamine holds every cell up to the last, and aborts if it cannot."""
    declared = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', next(_blocks(sheet)))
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


def _xlsx_unsaved(sheet: zipfile.Path) -> Iterator[str]:
    """The address of each formula that has no saved value, as when a script wrote the workbook."""
    for block in _blocks(sheet):
        if b"f>" in block or b"f t=" in block:
            yield from (address.decode() for address, _ in _UNSAVED.findall(block))


def _ods_details(content: zipfile.Path, title: str) -> tuple[list[Merged], list[str]]:
    """A sheet's merged cells, and the address of each formula that has no saved value."""
    if not any(b"-spanned" in block or b":formula=" in block for block in _blocks(content)):
        return [], []

    def count(element: ElementTree.Element, what: str) -> int:
        return int(element.get(f"{_TABLE}number-{what}", 1))

    merged: list[Merged] = []
    unsaved: list[str] = []
    row = 0
    with content.open("rb") as stream:
        for _, element in ElementTree.iterparse(stream):
            if element.tag == f"{_TABLE}table":
                if element.get(f"{_TABLE}name") == title:
                    return merged, unsaved
                merged, unsaved, row = [], [], 0
            elif element.tag == f"{_TABLE}table-row":
                column = 0
                for cell in element:
                    down, across = count(cell, "rows-spanned"), count(cell, "columns-spanned")
                    if down * across > 1:
                        merged.append(((row, column), (row + down - 1, column + across - 1)))
                    if cell.get(f"{_TABLE}formula") and not (cell.get(_VALUE_TYPE) or len(cell)):
                        unsaved.append(f"row {row + 1} of column {column + 1}")
                    column += count(cell, "columns-repeated")
                row += count(element, "rows-repeated")
                element.clear()
    return [], []


def _blocks(content: zipfile.Path) -> Iterator[bytes]:
    """The XML in pieces that end with a row."""
    rest = b""
    with parsing("a workbook"), content.open("rb") as stream:
        for chunk in itertools.chain(chunks(stream), [b"row>"]):
            block, end, rest = (rest[-(2**24) :] + chunk).rpartition(b"row>")
            yield block + end


def _column(letters: bytes) -> int:
    """The number of a column from its letters: A is 1, and AA is 27."""
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
