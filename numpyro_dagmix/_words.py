"""Counts, lists, arguments and users' text in sentences."""

import html
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Keyword(NamedTuple):
    """An argument that a message names. A `value` of ... leaves the value to the reader."""

    name: str
    value: object = ...
    of: str = ""  # what takes it, such as "Prior", if the reader did not call that

    def in_python(self) -> str:
        if self.of:
            return f"{self.of}({self.name}={'...' if self.value is ... else repr(self.value)})"
        return f"{self.name}={'' if self.value is ... else repr(self.value)}"


_SPELLING: ContextVar[Callable[[Keyword], str]] = ContextVar("spelling", default=Keyword.in_python)


def keyword(name: str, value: object = ..., of: str = "") -> str:
    """An argument as the message's reader would type it, which by default is in Python.

    Call this where the message is made. In a module's constant, the reader is not known yet.
    """
    return _SPELLING.get()(Keyword(name, value, of))


@contextmanager
def spelling(spell: Callable[[Keyword], str]) -> Iterator[None]:
    """Have `spell` type the arguments of every message that is made within the block."""
    token = _SPELLING.set(spell)
    try:
        yield
    finally:
        _SPELLING.reset(token)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_few(items: Iterable[str], most: int) -> str:
    shown = list(items)
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def listed(items: Sequence[str], most: int) -> str:
    """The items as in "a, b and c", or the first `most` of them and the number left out."""
    if len(items) < 2 or len(items) > most:
        return first_few(items, most)
    return f"{', '.join(items[:-1])} and {items[-1]}"


def quoted(values: Iterable[object], most: int = 10) -> str:
    """The first `most` of the user's values, as in "'a', 'b', 3 and 4 more"."""
    return first_few(map(brief, values), most)


def brief(value: object) -> str:
    """A value's repr, with long text cut short."""
    return repr(value[:77] + "..." if isinstance(value, str) and len(value) > 80 else value)


def printable(text: object) -> str:
    """Text as one line, with a space for each control character."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def facts_as_text(title: str, facts: Iterable[tuple[str, str]]) -> str:
    return "\n".join([title, *(f"  {name + ':':<13}{text}" for name, text in facts)])


def facts_as_html(title: str, facts: Iterable[tuple[str, str]]) -> str:
    cell = 'style="text-align:left;vertical-align:top"'
    rows = "".join(
        f"<tr><th {cell}>{name}</th><td {cell}>{html.escape(text)}</td></tr>"
        for name, text in facts
    )
    # The classes keep MathJax from reading dollar signs in names.
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>{title}</b><table>{rows}</table></div>'
