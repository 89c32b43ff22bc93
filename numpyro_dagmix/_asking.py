"""Questions that only the user can answer, and the one error that asks them all."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Self, TypeAlias

from numpyro_dagmix._errors import Notice, NoticeKind
from numpyro_dagmix._words import counted

MOST_SHOWN = 20  # answers to one question


class Answer(NamedTuple):
    """What may be the case, and the arguments that say so."""

    meaning: str
    arguments: Mapping[str, object]
    reading: bool = False  # whether the arguments are those of `read_table`


def as_is(meaning: str, column: str) -> Answer:
    """The answer that a doubted column is just what it was read as."""
    return Answer(meaning, {"as_is": [column]}, reading=True)


def in_python(answer: Answer) -> str:
    """An answer's arguments as they are typed in Python."""
    typed = ", ".join(f"{name}={value!r}" for name, value in answer.arguments.items())
    return f"dm.read_table(..., {typed})" if answer.reading else typed


class Ambiguity(Notice):
    """Something that a result turns on, and that the table cannot tell.

    Its text is the question with its answers, of which the likeliest comes first.
    """

    question: str
    answers: tuple[Answer, ...]

    def __new__(
        cls,
        question: str,
        answers: Iterable[Answer] = (),
        column: str | None = None,
        kind: NoticeKind = "answer",
    ) -> Self:
        answers = tuple(answers)
        choices = (f"{answer.meaning}: {in_python(answer)}." for answer in answers)
        found = super().__new__(cls, " ".join([question, *choices]), kind, column)
        found.question, found.answers = question, answers
        return found


class AmbiguityError(ValueError):
    """The result turns on something that the table cannot tell, so nothing was sampled.

    The message lists every open question, with its choices and the argument for each.

    Attributes:
        ambiguities: Each has a ``question``, and ``answers`` with a ``meaning`` and ``arguments``.
    """

    def __init__(self, ambiguities: Sequence[Ambiguity]) -> None:
        super().__init__(ambiguities)
        self.ambiguities = tuple(ambiguities)

    def __str__(self) -> str:
        return self.in_words(in_python)

    def in_words(self, spell: Callable[[Answer], str]) -> str:
        """The questions, with each answer's arguments as `spell` types them."""
        lines = [f"The table leaves {counted(len(self.ambiguities), 'question')} open."]
        for number, ambiguity in enumerate(self.ambiguities, 1):
            shown, others = ambiguity.answers[:MOST_SHOWN], ambiguity.answers[MOST_SHOWN:]
            lines += ["", f"{number}. {ambiguity.question}"]
            lines += [f"   {answer.meaning}: {spell(answer)}" for answer in shown]
            lines += [f"   and {len(others)} more"] if others else []
        return "\n".join(lines)


# Whoever asks goes on with the likeliest answer, so that later questions are found too.
Ask: TypeAlias = Callable[[Ambiguity], None]


@contextmanager
def asking() -> Iterator[Ask]:
    """Collect a block's ambiguities, and raise them together when it ends."""
    found: dict[tuple[str | None, str], Ambiguity] = {}

    def ask(ambiguity: Ambiguity) -> None:
        # A column that may be of counts, say, needs no question on when it was measured.
        if ambiguity.kind != "timing" or all(column != ambiguity.column for column, _ in found):
            found.setdefault((ambiguity.column, ambiguity.kind), ambiguity)

    try:
        yield ask
    except ValueError:
        # After a question, a refusal may be due to the answer that was assumed.
        if not found:
            raise
    if found:
        raise AmbiguityError(list(found.values()))
