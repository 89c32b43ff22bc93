"""From a sheet of an Excel or OpenDocument workbook to rows of cells."""

import datetime
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

from numpyro_dagmix._table.formats import sheet_xml
from numpyro_dagmix._table.formats.content import Content, zip_member, zip_sizes
from numpyro_dagmix._table.formats.libraries import optional, parsing
from numpyro_dagmix._table.layout.grid import from_grid
from numpyro_dagmix._table.layout.lines import Merged
from numpyro_dagmix._table.limits import check_bytes
from numpyro_dagmix._table.source import FileOptions, SizeCheck, Source, chosen_part
from numpyro_dagmix._table.values import listed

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
            check([""] * sheet_xml.ods_width(self._ods), 0)
        with parsing("a workbook without a password"), path.open("rb") as file:
            self._book = calamine.CalamineWorkbook.from_filelike(file)
            self._xlsx: dict[str, Content] = (
                sheet_xml.xlsx_sheets(path) if "xl/workbook.xml" in members else {}
            )
        sheets = self._book.sheets_metadata
        sheets = [sheet for sheet in sheets if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
        if not sheets:
            raise ValueError("the workbook has no worksheet.")
        self.titles = [sheet.name for sheet in sheets]
        self.visible = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]

    def is_used(self, title: str) -> bool:
        if title in self._xlsx:
            return sheet_xml.xlsx_width(self._xlsx[title]) > 0
        with parsing("a workbook"):
            return self._book.get_sheet_by_name(title).height > 0

    def read(self, title: str) -> tuple[Rows, list[Merged]]:
        if xml := self._xlsx.get(title):
            self._check([""] * sheet_xml.xlsx_width(xml), 0)
            sheet_xml.check_extent(xml)
        with parsing("a workbook"):
            sheet = self._book.get_sheet_by_name(title)
            rows = [list(map(_cell, row)) for row in sheet.to_python(skip_empty_area=False)]
            for row, column, error in sheet_xml.xlsx_errors(xml) if xml else ():
                rows[row][column] = error
            merged = sheet_xml.ods_merged(self._ods, title) if self._ods else None
            return rows, merged or sheet.merged_cell_ranges or []


def _cell(value: Any) -> Any:
    """A workbook stores whole numbers as floats, and a date is a time at midnight."""
    if type(value) is float and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    return value
