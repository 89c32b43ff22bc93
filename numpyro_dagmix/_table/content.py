"""The first stage of reading: a file's bytes, from behind any compression, and their format."""

import bz2
import gzip
import io
import lzma
import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import IO, Any, cast

from numpyro_dagmix._errors import Notice, NoticeKind, did_you_mean
from numpyro_dagmix._files import MissingFileError
from numpyro_dagmix._table.choices import Options
from numpyro_dagmix._table.source import check_bytes, check_unpacked
from numpyro_dagmix._words import keyword, quoted

CHUNK_BYTES = 2**20
_MOST_LAYERS = 3
_UNPACKERS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](?:1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK(?:\x03\x04|\x05\x06)",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1\x15",
    "Stata": rb"<stata_dta>|[\x67-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]@",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]\0\0|A\r?\n[23]\r?\n\d{6}\r?\n",
    "ARFF": rb"(?i)(?:\xef\xbb\xbf)?(?:\s|%[^\n]*\n)*+@relation\s",
    # These are not read, but would pass for text.
    "JSON": rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"[^"\n]*"\s*:',
    "HTML or XML": rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|html|table[\s>])",
    "SPSS portable": rb"(?s).{40}ASCII SPSS PORT FILE",
    "PDF": rb"%PDF-",
}


class File:
    """A table's file as it is once unpacked: its first bytes in `head`, and their `kind` of format.

    Streams and temporary copies last until `cleanup` is closed.
    """

    def __init__(self, source: Path | io.IOBase, options: Options, cleanup: ExitStack) -> None:
        self.options, self.cleanup = options, cleanup
        self.notices: list[Notice] = []
        self._unpacker: Callable[[IO[bytes]], IO[bytes]] | None = None
        self._path = source if isinstance(source, Path) else self._copy_stream(cast(IO, source))
        for _ in range(_MOST_LAYERS + 1):
            with parsing("what its first bytes declare"):
                self.head = self.open().read(CHUNK_BYTES)
            signed = (kind for kind, start in _SIGNATURES.items() if re.match(start, self.head))
            self.kind = next(signed, "text")
            if self.kind in _UNPACKERS:
                self._path, self._unpacker = self.path(), _UNPACKERS[self.kind]
            elif self.kind != "zip" or not self._unzip():
                return
        raise ValueError(f"it is packed over {_MOST_LAYERS} times. Unpack it first.")

    def open(self) -> IO[bytes]:
        """The content as a stream, which is unpacked only as far as it is read."""
        stored = self.cleanup.enter_context(self._path.open("rb"))
        return self._unpacker(stored) if self._unpacker else stored

    def path(self) -> Path:
        """Where the content lies on disk, for readers that seek."""
        if self._unpacker:
            self._path, self._unpacker = self._copy_to_disk(self._unpacked()), None
        return self._path

    def check_length(self) -> None:
        """Refuse content that is too long, while holding one chunk of it at a time."""
        check_bytes(self._path.stat().st_size)
        for _ in self._unpacked() if self._unpacker else ():
            pass

    def note(self, text: str, kind: NoticeKind = "file") -> None:
        self.notices.append(Notice(text, kind))

    def _unpacked(self) -> Iterator[bytes]:
        assert self._unpacker
        size, packed_size = 0, self._path.stat().st_size
        with self._path.open("rb") as packed:
            for chunk in chunks(self._unpacker(packed)):
                check_unpacked(size := size + len(chunk), packed.tell() / packed_size)
                yield chunk

    def _copy_stream(self, stream: IO) -> Path:
        if isinstance(stream.read(0), bytes):
            return self._copy_to_disk(chunks(stream))
        self.options = replace(self.options, encoding="utf-8")
        return self._copy_to_disk(map(str.encode, iter(partial(stream.read, CHUNK_BYTES), "")))

    def _copy_to_disk(self, content: Iterable[bytes]) -> Path:
        path = Path(self.cleanup.enter_context(tempfile.TemporaryDirectory())) / "table"
        with path.open("wb") as copy:
            for chunk in content:
                copy.write(chunk)
                check_bytes(copy.tell())
        return path

    def _unzip(self) -> bool:
        """Take the table out of a zip archive, and return True, unless that is a workbook."""
        path = self.path()
        with parsing("a zip archive"):
            archive = self.cleanup.enter_context(zipfile.ZipFile(path))
        sizes = {info.filename: info.file_size for info in archive.infolist() if not info.is_dir()}
        if _WORKBOOK_PARTS & sizes.keys():
            check_bytes(max(sizes.values()))
            self.kind = "workbook"
            return False
        check_bytes(sizes[name := self._choose_member(sizes)])
        with parsing("a zip archive without a password"):
            member = archive.open(name)
        self._path = self._copy_to_disk(chunks(member))
        return True

    def _choose_member(self, members: Iterable[str]) -> str:
        """The name of the table to read in a zip archive."""
        tables = [name for name in members if not PurePosixPath(name).name.startswith(".")]
        if not tables:
            raise ValueError("the archive is empty.")
        name, sheet = tables[0], self.options.sheet
        if len(tables) > 1 and sheet is None:
            raise ValueError(f"it holds {quoted(tables)}. Choose one with {keyword('sheet')}.")
        # With one table in the archive, a sheet may be one of that table's own.
        if len(tables) > 1 or sheet == name:
            name = self.options.chosen_part(tables, "file")
            self.options = replace(self.options, sheet=None)
        return name


def chunks(stream: IO[bytes]) -> Iterator[bytes]:
    with parsing("what its first bytes declare"):
        yield from iter(partial(stream.read, CHUNK_BYTES), b"")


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
