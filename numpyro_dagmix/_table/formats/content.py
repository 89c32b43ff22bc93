"""A file's bytes, streamed, from behind any compression."""

import bz2
import gzip
import io
import lzma
import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import Any

from numpyro_dagmix._table.source import check_bytes

CHUNK_BYTES = 2**20
# Deflate shrinks nothing by more than this, so a larger record comes from a damaged file.
_GZIP_RATIO = 1032
_DOCUMENT = re.compile(r"(?i)read.?me|licen[cs]e|\.(?:pdf|docx?|md|html?|rtf|names)$")


@dataclass(frozen=True)
class Content:
    name: str
    open: Callable[[], Any]
    # Where the bytes lie on disk as they are.
    path: Path | None = None

    @classmethod
    def of(cls, path: Path, name: str) -> "Content":
        return cls(name, partial(path.open, "rb"), path)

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

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        if self.path is not None:
            yield self.path
        else:
            with spooled(self.chunks()) as path:
                yield path


@contextmanager
def spooled(chunks: Iterable[bytes]) -> Iterator[Path]:
    """A temporary file, for readers that seek."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        with path.open("wb") as file:
            for chunk in chunks:
                file.write(chunk)
                check_bytes(file.tell())
        yield path


def decompressed(path: Path, name: str, kind: str) -> Content:
    """What a gzip, bz2 or xz file holds. bz2 alone keeps no record of its length."""
    if kind != "bz2":
        with parsing(f"a whole {kind} file"), path.open("rb") as file:
            size = _gzip_length(file) if kind == "gzip" else _xz_length(file)
        try:
            check_bytes(size)
        except ValueError as error:
            raise ValueError(f"by its own record, unless it was cut short, {error}") from None
    opener: Any = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}[kind]
    return Content(re.sub(r"(?i)\.(gz|gzip|bz2|xz)$", "", name), partial(opener, path))


def _gzip_length(file: io.BufferedReader) -> int:
    """At most the true length: the record is of the last member, modulo 2^32."""
    packed = file.seek(-4, os.SEEK_END)
    size = int.from_bytes(file.read(4), "little")
    return size if size <= _GZIP_RATIO * packed else 0


def _xz_length(file: io.BufferedReader) -> int:
    """The length of the last stream, from the index that stands before its 12-byte footer."""
    file.seek(-12, os.SEEK_END)
    footer = file.read(12)
    length = 4 * (int.from_bytes(footer[4:8], "little") + 1)
    if not footer.endswith(b"YZ") or length > CHUNK_BYTES:
        return 0
    file.seek(-12 - length, os.SEEK_END)
    # Seven bits a byte: a marker, the number of blocks, then two sizes for each.
    fields = re.findall(rb"[\x80-\xff]{0,8}[\x00-\x7f]", file.read(length))
    values = [sum((byte & 127) << 7 * at for at, byte in enumerate(field)) for field in fields]
    return sum(values[3 : 2 + 2 * values[1] : 2])


def zip_sizes(path: Path) -> dict[str, int]:
    """The unpacked length of each file in a zip archive."""
    with parsing("a zip archive"), zipfile.ZipFile(path) as archive:
        return {info.filename: info.file_size for info in archive.infolist() if not info.is_dir()}


def zip_member(path: Path, name: str) -> Content:
    check_bytes(zip_sizes(path).get(name, 0))

    def open_member() -> Any:
        with zipfile.ZipFile(path) as archive:
            if name in archive.namelist() and archive.getinfo(name).flag_bits & 1:
                raise ValueError("it is locked by a password. Unpack it first.")
            with parsing("a zip archive that Python can unpack"):
                return archive.open(name)  # this keeps the archive's file open

    return Content(name, open_member)


def zip_tables(path: Path) -> tuple[list[str], list[str]]:
    """The names of the archive's tables, and of the documents beside them."""
    names = [name for name in zip_sizes(path) if not PurePosixPath(name).name.startswith(".")]
    tables = [name for name in names if not _DOCUMENT.search(PurePosixPath(name).name)] or names
    if not tables:
        raise ValueError("the archive is empty.")
    return tables, [name for name in names if name not in tables]


class MissingExtra(ImportError, ValueError):
    """A format needs an optional package."""


def optional(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise MissingExtra(
            f"This format needs the {extra!r} extra: pip install 'numpyro-dagmix[{extra}]'"
        ) from None


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Each library has its own exceptions for a damaged file."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(f"it is damaged, or is not {kind} ({error}).") from error
