"""Telling a file's format, by its first bytes or else by its ending."""

import io
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpyro_dagmix._errors import suggestion
from numpyro_dagmix._files import MissingFileError
from numpyro_dagmix._table.formats import statistical, text, workbooks
from numpyro_dagmix._table.formats import text as arff
from numpyro_dagmix._table.formats.content import (
    CHUNK_BYTES,
    Content,
    MissingExtra,
    decompressed,
    spooled,
    zip_member,
    zip_sizes,
    zip_tables,
)
from numpyro_dagmix._table.formats.text import is_text
from numpyro_dagmix._table.source import FileOptions, SizeCheck, Source, check_bytes, chosen_part
from numpyro_dagmix._table.values import listed

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](?:1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK(?:\x03\x04|\x05\x06)",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1\x15",
    "Stata": rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0",
    "SPSS": rb"\$FL[23]@",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]\0\0|A\r?\n[23]\r?\n\d{6}\r?\n",
    "ARFF": rb"(?i)(?:\xef\xbb\xbf)?(?:\s|%[^\n]*\n)*+@relation\s",
    "JSON": rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"[^"\n]*"\s*:',
    "HTML or XML": rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|html|table[\s>])",
    "SPSS portable": rb"(?s).{40}ASCII SPSS PORT FILE",
    "PDF": rb"%PDF-",
    "tar": rb"(?s).{257}ustar[\0 ]",
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "7z or RAR": rb"7z\xbc\xaf|Rar!\x1a",
}
# Many programs give plain text the ending .xls, so that one is not here.
_ENDINGS = {
    "workbook": (".xlsx", ".xlsm", ".xlsb", ".ods"),
    "Parquet": (".parquet", ".pq"),
    "Stata": (".dta",),
    "SPSS": (".sav", ".zsav"),
    "SAS": (".sas7bdat",),
    "SAS transport": (".xpt",),
    "R": (".rds", ".rda", ".rdata"),
    "ARFF": (".arff",),
    "JSON": (".json", ".jsonl"),
    "Numbers": (".numbers",),
    "Word": (".docx", ".doc", ".odt"),
}
_STREAMED = {"text": text.from_text, "ARFF": arff.from_arff}
_ON_DISK = {
    "workbook": workbooks.from_workbook,
    "Parquet": statistical.from_parquet,
    "Stata": statistical.from_stata,
    "SPSS": statistical.from_spss,
    "SAS": statistical.from_sas,
    "SAS transport": statistical.from_sas_transport,
    "R": statistical.from_r,
}
_PACKED = ("gzip", "bz2", "xz", "zip")
_MOST_LAYERS = 3


def is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike | io.IOBase)


def from_file(source: Any, options: FileOptions, check: SizeCheck) -> Source:
    if isinstance(source, io.IOBase):
        return _from_stream(source, options, check)
    path = Path(os.path.expanduser(source))
    if os.path.isdir(path):
        raise ValueError(f"{str(path)!r} is a folder. Give the path of a table's file.")
    if not os.path.exists(path):
        siblings = os.listdir(path.parent) if os.path.isdir(path.parent) else []
        near = suggestion(path.name, siblings)
        advice = near if near.startswith("Did") else "Check the path."
        raise MissingFileError(f"There is no file {str(source)!r}. {advice}")
    try:
        if path.is_file():
            return _read(Content.of(path, path.name), options, check)
        with path.open("rb") as pipe:
            return _from_stream(pipe, options, check)
    except MissingExtra:
        raise
    except (OSError, ValueError) as error:
        raise ValueError(f"Cannot read {str(source)!r}: {error}") from error


def _from_stream(stream: Any, options: FileOptions, check: SizeCheck) -> Source:
    end = stream.read(0)
    chunks = iter(lambda: stream.read(CHUNK_BYTES), end)
    if isinstance(end, str):
        chunks, options = (chunk.encode() for chunk in chunks), replace(options, encoding="utf-8")
    with spooled(chunks) as path:
        return _read(Content.of(path, ""), options, check)


def _read(content: Content, options: FileOptions, check: SizeCheck, layer: int = 0) -> Source:
    kind = _format(content, options)
    if layer > _MOST_LAYERS:
        raise ValueError(f"it is packed over {_MOST_LAYERS} times. Unpack it first.")
    if options.sheet is not None and kind not in ("workbook", "R", *_PACKED):
        raise ValueError("sheet= (--sheet) applies to workbooks, R files and zip archives only.")
    if options.header != "auto" and kind not in ("workbook", "text", *_PACKED):
        raise ValueError(f"header= (--header) does not apply: {kind} files name their columns.")
    if kind in _STREAMED:
        check_bytes(content.path.stat().st_size if content.path else 0)
        return _STREAMED[kind](content, options, check)
    with content.on_disk() as path:
        if kind in _ON_DISK:
            return _ON_DISK[kind](path, options, check)
        if kind != "zip":
            return _read(decompressed(path, content.name, kind), options, check, layer + 1)
        if workbooks.is_workbook(zip_sizes(path)):
            return workbooks.from_workbook(path, options, check)
        return _from_zip(path, options, check, layer + 1)


def _from_zip(path: Path, options: FileOptions, check: SizeCheck, layer: int) -> Source:
    tables, documents = zip_tables(path)
    name, sheet = tables[0], options.sheet
    if len(tables) > 1 and sheet is None:
        raise ValueError(f"the archive holds {listed(tables)}. Choose one with sheet= (--sheet).")
    # With one table in the archive, a sheet may be one of that table's own.
    if sheet is not None and (len(tables) > 1 or sheet == name):
        name, sheet = chosen_part(tables, sheet, "file"), None
    source = _read(zip_member(path, name), replace(options, sheet=sheet), check, layer)
    if documents:
        source.notices.insert(0, f"{name!r} was read, and not {listed(documents)} beside it.")
    return source


def _format(content: Content, options: FileOptions) -> str:
    ending = os.path.splitext(content.name)[1].lower()
    named = next((kind for kind, endings in _ENDINGS.items() if ending in endings), None)
    signed = next((k for k, start in _SIGNATURES.items() if re.match(start, content.head)), None)
    # Office files are all zip archives, or all of one older kind.
    kind = named if named and signed in (None, "zip", "workbook") else signed
    kind = kind or ("text" if is_text(content.head, options.encoding) else None)
    if kind in (*_STREAMED, *_ON_DISK, *_PACKED):
        return str(kind)
    what = f", {kind}, is not supported" if kind else " is unknown, and it is not a text table"
    raise ValueError(
        f"its format{what}. Give CSV or other delimited text, or an Excel, OpenDocument, "
        "Parquet, Stata, SPSS, SAS, R or ARFF file, as it is or packed by gzip, zip, bz2 or xz."
    )
