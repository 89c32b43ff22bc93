"""Checking paths, and writing files that are whole or absent."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

Json = dict[str, Any]  # an object as `json.loads` gives it


class ExistingFileError(FileExistsError, ValueError):
    """Writing would replace a file."""


class MissingFileError(FileNotFoundError, ValueError):
    """A file or its folder is not there. Callers may expect either kind of error."""


def file_path(path: object, example: str) -> Path:
    """The path, with ~ expanded. `example` is a file name for the messages."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f'path must be a file name such as "{example}"; got {path!r}.')
    result = Path(path).expanduser()
    if result.is_dir():
        raise ValueError(f"path: {result} is a folder. Name a file, such as {result / example}.")
    return result


def check_target(path: Path, overwrite: bool) -> Path:
    """The file that `path` names, past any link, if it may be written."""
    target = Path(os.path.realpath(path))
    if target.exists() and not overwrite:
        raise _exists(target)
    if not target.parent.is_dir():
        raise MissingFileError(f"path: there is no folder {target.parent}. Create it first.")
    return target


@contextmanager
def written_whole(path: Path, overwrite: bool) -> Iterator[Path]:
    """A temporary file to fill. `path` holds what it held before, or else all of that file."""
    target = check_target(path, overwrite)
    temporary = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex[:12]}.tmp")
    try:
        temporary.touch(target.stat().st_mode & 0o777 | 0o600 if target.exists() else 0o666)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(target)) from None
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        _publish(temporary, target, overwrite)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str, overwrite: bool) -> None:
    with written_whole(path, overwrite) as temporary:
        temporary.write_bytes(text.encode(errors="replace"))


def _exists(path: Path) -> ExistingFileError:
    return ExistingFileError(f"{path} exists. Choose another path, or pass overwrite=True.")


def _publish(temporary: Path, path: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            os.link(temporary, path)  # unlike a rename, this fails if the file has appeared since
            return
        except OSError:  # also where the file system has no links
            if path.exists():
                raise _exists(path) from None
    os.replace(temporary, path)
