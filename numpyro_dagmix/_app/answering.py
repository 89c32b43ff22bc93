"""The library's arguments and open questions in the command's terms: flags, and a line to copy."""

import shlex
from collections.abc import Mapping, Sequence

from numpyro_dagmix._app.arguments import LISTS_OF_LISTS, OPTIONS, attached, joined, negated, switch
from numpyro_dagmix._asking import AmbiguityError
from numpyro_dagmix._words import Keyword


def flags(arguments: Mapping[str, object]) -> list[tuple[str, ...]]:
    """Each flag, with any value, that stands for these arguments of the library."""
    found: list[tuple[str, ...]] = []
    for key, value in arguments.items():
        flag = OPTIONS[key].flag
        if value is ...:
            found.append((flag,))
        elif OPTIONS[key].read is switch:
            found.append((flag if value else negated(flag),))
        elif isinstance(value, Mapping):
            flag = OPTIONS["levels"].flag if key == "categorical" else flag
            found += [(flag, f"{name}={joined(items)}") for name, items in value.items()]
        elif key in LISTS_OF_LISTS and isinstance(value, list):
            found += [(flag, joined(items)) for items in value]
        else:
            found.append((flag, joined(value) if isinstance(value, list) else str(value)))
    return found


def _typed(arguments: Mapping[str, object]) -> str:
    return shlex.join(word for words in flags(arguments) for word in words)


def as_flag(named: Keyword) -> str:
    """An argument that a message names, as it is typed in a shell if the command has it."""
    return _typed({named.name: named.value}) if named.name in OPTIONS else named.in_python()


def questions(error: AmbiguityError) -> str:
    """Every open question, with the flags of each answer."""
    return error.in_words(lambda answer: _typed(answer.arguments))


def line_to_copy(error: AmbiguityError, argv: Sequence[str]) -> str:
    """The command that was typed, with the first answer to each question."""
    answers = [ambiguity.answers[0].arguments for ambiguity in error.ambiguities]
    # A flag of one value, such as --outcome, cannot be given twice.
    replaced = {
        OPTIONS[key].flag
        for arguments in answers
        for key, value in arguments.items()
        if not isinstance(value, list | Mapping)
    }
    words = list(attached(argv))
    kept = [
        word
        for word, previous in zip(words, ["", *words], strict=False)
        if word.partition("=")[0] not in replaced and previous not in replaced
    ]
    added = dict.fromkeys(pair for arguments in answers for pair in flags(arguments))
    return shlex.join(["dagmix", *kept, *(word for pair in added for word in pair)])
