"""The list of the kinds of outcome, and which of them a question means."""

from numpyro_dagmix._queries.roles.cells import holds_numbers
from numpyro_dagmix._study.design.comparison import Comparison
from numpyro_dagmix._study.outcomes.binary import Binary
from numpyro_dagmix._study.outcomes.count import Count
from numpyro_dagmix._study.outcomes.numeric import Numeric
from numpyro_dagmix._study.outcomes.ordinal import Ordinal
from numpyro_dagmix._study.outcomes.reading import OutcomeColumn
from numpyro_dagmix._study.outcomes.survival import Survival

KINDS = {kind.outcome_type: kind for kind in (Binary, Ordinal, Numeric, Count, Survival)}
# A time to an event is asked for by its column of times.
OUTCOME_TYPES = ("auto", *(name for name, kind in KINDS.items() if kind is not Survival))
MOST_AUTO_LEVELS = 11  # a scale from 0 to 10 is ordinal; more numbers are numeric


def kind_of(source: OutcomeColumn) -> type[Comparison]:
    """The kind that the question names or, under "auto", the one that the column suggests."""
    asked, column = source.asked, source.column
    if asked.time is not None:
        return Survival
    if asked.outcome_type != "auto":
        return KINDS[asked.outcome_type]
    if asked.outcome_level is not None or len(source.seen) == 2:
        return Binary
    uncut = column.cuts is not None and not column.has_given_cuts
    many = holds_numbers(column) and len(source.seen) > MOST_AUTO_LEVELS
    return Numeric if uncut or many else Ordinal
