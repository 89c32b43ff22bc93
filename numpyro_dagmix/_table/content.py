"""The first stage of reading: a file's bytes, from behind any compression, and their format."""

import bz2
import gzip
import io
import lzma
import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib import import_module
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import IO, cast

from numpyro_dagmix._errors import Notice, NoticeKind, did_you_mean
from numpyro_dagmix._files import MissingFileError
from numpyro_dagmix._table.choices import Options
from numpyro_dagmix._table.lengths import gzip_length, xz_length
from numpyro_dagmix._table.source import check_bytes
from numpyro_dagmix._words import keyword, quoted

CHUNK_BYTES = 2**20
_MOST_LAYERS = 3
_DECOMPRESSORS = {"gzip": gzip.GzipFile, "bz2": bz2.BZ2File, "xz": lzma.LZMAFile}
_LENGTHS = {"gzip": gzip_length, "xz": xz_length}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DOCUMENT = re.compile(r"(?i)read.?me|licen[cs]e|\.(?:pdf|docx?|md|html?|rtf|names)$")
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


@dataclass(frozen=True)
class Content:
    """Bytes that can be streamed from their start any number of times."""

    name: str
    open: Callable[[], IO[bytes] | io.BufferedIOBase]
    # Where the bytes lie on disk as they are.
    path: Path | None = None

    def chunks(self) -> Generator[bytes, None, None]:
        size = 0
        with self.open() as stream:
            while True:
                with parsing("what its first bytes declare"):
                    chunk = stream.read(CHUNK_BYTES)
                if not chunk:
                    return
                check_bytes(size := size + len(chunk))
                yield chunk

    @cached_property
    def head(self) -> bytes:
        with closing(self.chunks()) as chunks:
            return next(chunks, b"")

    def check_length(self) -> None:
        """Refuse packed content that is too long, while holding one chunk of it at a time."""
        for _ in self.chunks() if self.path is None else ():
            pass


class File:
    """A table's file once it is unpacked: its `content`, and the `kind` of format that this has.

    Temporary copies last until `cleanup` is closed.
    """

    def __init__(self, source: Path | io.IOBase, options: Options, cleanup: ExitStack) -> None:
        self.options, self.cleanup = options, cleanup
        self.notices: list[Notice] = []
        if isinstance(source, Path):
            self.content = Content(source.name, lambda: source.open("rb"), source)
        else:
            read = cast(IO, source).read
            chunks = iter(partial(read, CHUNK_BYTES), end := read(0))
            if isinstance(end, str):
                chunks, self.options = map(str.encode, chunks), replace(options, encoding="utf-8")
            self._copy_to_disk("", chunks)
        self.kind = self._unpack()

    def path(self) -> Path:
        """Where the content lies on disk, for readers that seek."""
        return self.content.path or self._copy_to_disk(self.content.name, self.content.chunks())

    def note(self, text: str, kind: NoticeKind = "file") -> None:
        self.notices.append(Notice(text, kind))

    def _copy_to_disk(self, name: str, chunks: Iterable[bytes]) -> Path:
        path = Path(self.cleanup.enter_context(tempfile.TemporaryDirectory())) / "table"
        with path.open("wb") as copy:
            for chunk in chunks:
                copy.write(chunk)
                check_bytes(copy.tell())
        self.content = Content(name, lambda: path.open("rb"), path)
        return path

    def _unpack(self) -> str:
        """Take off each layer of packing, and give the format of what is left."""
        for _ in range(_MOST_LAYERS + 1):
            kind = _format(self.content)
            if kind in _DECOMPRESSORS:
                self.content = _decompressed(self.path(), self.content.name, kind)
            elif kind != "zip":
                return kind
            elif _WORKBOOK_PARTS & zip_sizes(self.path()).keys():
                return "workbook"
            else:
                self.content = zip_member(self.path(), self._choose_member())
        raise ValueError(f"it is packed over {_MOST_LAYERS} times. Unpack it first.")

    def _choose_member(self) -> str:
        """The name of the table to read in a zip archive."""
        names = [n for n in zip_sizes(self.path()) if not PurePosixPath(n).name.startswith(".")]
        tables = [name for name in names if not _DOCUMENT.search(PurePosixPath(name).name)] or names
        if not tables:
            raise ValueError("the archive is empty.")
        name, sheet = tables[0], self.options.sheet
        if len(tables) > 1 and sheet is None:
            raise ValueError(
                f"the archive holds {quoted(tables)}. Choose one with {keyword('sheet')}."
            )
        # With one table in the archive, a sheet may be one of that table's own.
        if len(tables) > 1 or sheet == name:
            name = self.options.chosen_part(tables, "file")
            self.options = replace(self.options, sheet=None)
        if documents := [other for other in names if other not in tables]:
            self.note(f"{name!r} was read, and not {quoted(documents)} beside it.")
        return name


@contextmanager
def open_file(source: str | os.PathLike[str] | io.IOBase, options: Options) -> Iterator[File]:
    """A path or a stream as a `File`. Errors that arise while it is open are given its path."""
    with ExitStack() as cleanup:
        if isinstance(source, io.IOBase):
            yield File(source, options, cleanup)
            return
        path = Path(os.path.expanduser(source))
        if os.path.isdir(path):
            raise ValueError(f"{str(path)!r} is a folder. Give the path of a table's file.")
        if not os.path.exists(path):
            siblings = os.listdir(path.parent) if os.path.isdir(path.parent) else []
            advice = did_you_mean(path.name, siblings) or "Check the path."
            raise MissingFileError(f"There is no file {str(source)!r}. {advice}")
        try:
            pipe = None if path.is_file() else cleanup.enter_context(path.open("rb"))
            yield File(pipe or path, options, cleanup)
        except MissingExtra:
            raise
        except (OSError, ValueError) as error:
            raise ValueError(f"Cannot read {str(source)!r}: {error}") from error


def _format(content: Content) -> str:
    """The format that the first bytes show, or else the name's ending, or else "text"."""
    ending = os.path.splitext(content.name)[1].lower()
    named = next((kind for kind, endings in _ENDINGS.items() if ending in endings), None)
    signed = next((k for k, start in _SIGNATURES.items() if re.match(start, content.head)), "text")
    # Office files are all zip archives, or all of one older kind.
    return named if named and signed in ("text", "zip", "workbook") else signed


def _decompressed(path: Path, name: str, kind: str) -> Content:
    """What a gzip, bz2 or xz file holds, unless it is plainly too long."""
    with parsing(f"a whole {kind} file"), path.open("rb") as file:
        size = _LENGTHS[kind](file) if kind in _LENGTHS else 0  # bz2 keeps no record
    try:
        check_bytes(size)
    except ValueError as error:
        raise ValueError(f"by its own record, unless it was cut short, {error}") from None
    return Content(
        re.sub(r"(?i)\.(gz|gzip|bz2|xz)$", "", name), partial(_DECOMPRESSORS[kind], path)
    )


def zip_sizes(path: Path) -> dict[str, int]:
    """The unpacked length of each file in a zip archive."""
    with parsing("a zip archive"), zipfile.ZipFile(path) as archive:
        return {info.filename: info.file_size for info in archive.infolist() if not info.is_dir()}


def zip_member(path: Path, name: str) -> Content:
    check_bytes(zip_sizes(path).get(name, 0))

    def open_member() -> IO[bytes]:
        with zipfile.ZipFile(path) as archive:
            if name in archive.namelist() and archive.getinfo(name).flag_bits & 1:
                raise ValueError("it is locked by a password. Unpack it first.")
            with parsing("a zip archive that Python can unpack"):
                return archive.open(name)  # this keeps the archive's file open

    return Content(name, open_member)


class MissingExtra(ImportError, ValueError):
    """A format needs an optional package."""


def optional(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise MissingExtra(
            f"This format needs the {extra!r} extra: pip install 'numpyro-dagmix[{extra}]'"
        ) from None


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn whatever a library raises for a damaged file into an error that names its `kind`."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(f"it is damaged, or is not {kind} ({error}).") from error
