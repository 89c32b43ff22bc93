"""Writing a worksheet in each format."""

import openpyxl
import xlwt
from odf import opendocument, table, text


def write_sheet(path, rows, merged=()):
    """Each of `merged` is a first row, last row, first column and last column, from 0."""
    {".xlsx": _xlsx, ".xls": _xls, ".ods": _ods}[path.suffix](path, rows, merged)
    return path


def _xlsx(path, rows, merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([None if cell == "" else cell for cell in row])
    for top, bottom, left, right in merged:
        book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.save(path)


def _xls(path, rows, merged):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for r, row in enumerate(rows):
        for c, cell in enumerate(row):
            if cell != "":
                sheet.write(r, c, cell)
    for corners in merged:
        sheet.merge(*corners)
    book.save(path)


def _ods(path, rows, merged):
    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="data")
    spans = {
        (top, left): {
            "numberrowsspanned": bottom - top + 1,
            "numbercolumnsspanned": right - left + 1,
        }
        for top, bottom, left, right in merged
    }
    for r, row in enumerate(rows):
        sheet.addElement(line := table.TableRow())
        for c, cell in enumerate(row):
            kind = {"valuetype": "float", "value": cell}
            if isinstance(cell, str):
                kind = {"valuetype": "string"} if cell else {}
            if is_formula := str(cell).startswith("="):
                kind = {"formula": f"of:{cell}"}
            line.addElement(element := table.TableCell(**kind, **spans.get((r, c), {})))
            if cell != "" and not is_formula:
                element.addElement(text.P(text=str(cell)))
    book.spreadsheet.addElement(sheet)
    book.save(str(path))
