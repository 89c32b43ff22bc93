"""The library's open questions in the command's terms: flags, and a line to copy."""

import shlex
from collections.abc import Mapping, Sequence

from numpyro_dagmix._app.arguments import OPTIONS, attached, reword
from numpyro_dagmix._asking import AmbiguityError, Answer
from numpyro_dagmix._words import as_flag_list


def flags(arguments: Mapping[str, object]) -> list[tuple[str, str]]:
    """Each flag and value that stands for these arguments of the library."""
    found = []
    for key, value in arguments.items():
        if isinstance(value, Mapping):
            flag = OPTIONS["levels" if key == "categorical" else key].flag
            found += [(flag, f"{name}={as_flag_list(items)}") for name, items in value.items()]
        else:
            typed = as_flag_list(value) if isinstance(value, list) else str(value)
            found.append((OPTIONS[key].flag, typed))
    return found


def _typed(answer: Answer) -> str:
    return shlex.join(word for pair in flags(answer.arguments) for word in pair)


def questions(error: AmbiguityError) -> str:
    """Every open question, with the flags of each answer."""
    return error.in_words(_typed, reword)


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
