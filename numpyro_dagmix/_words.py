"""Counts, lists and users' text in sentences."""

from collections.abc import Iterable


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_few(items: Iterable[str], most: int) -> str:
    shown = list(items)
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def printable(text: object) -> str:
    """One line, with no control character."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))
