"""Calling the libraries that parse other programs' files."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any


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
