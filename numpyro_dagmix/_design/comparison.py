"""Which arms are compared, on what outcome, given which columns. Bad questions are refused."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int8

from numpyro_dagmix._errors import suggestion
from numpyro_dagmix._files import Json
from numpyro_dagmix._model.graphs import Constraints, descendants, edge_rules, tier_ranks
from numpyro_dagmix._table.choices import as_list, closest, find
from numpyro_dagmix._table.levels import level_position
from numpyro_dagmix._table.table import Column, Level, Table, subtable
from numpyro_dagmix._table.values import spells_number
from numpyro_dagmix._words import counted, first_few, quoted

OUTCOME_TYPES = ("auto", "binary", "ordinal", "numeric")
MOST_AUTO_LEVELS = 11  # a scale from 0 to 10 is ordinal; more numbers are numeric
MOST_ORDINAL_LEVELS = 30
_CONTROL_NAMES = re.compile(
    r"(placebo|control|ctrl|sham|obs|observation|usual care|standard care|standard of care"
    r"|treatment as usual|wait ?list|untreated|unexposed|none|no|no .+|not .+)( arm| group)?"
)


@dataclass(frozen=True)
class Contrast:
    """A study's question as the user put it, in the arguments of `dm.estimate_effect`."""

    treatment: str
    outcome: str
    treated: Level | None = None
    control: Level | None = None
    outcome_level: Level | None = None
    after: str | Iterable[str] = ()
    outcome_type: str = "auto"


@dataclass(frozen=True, eq=False)
class Comparison:
    """A study's question, settled against its table. The names are part of the file format."""

    treatment: str
    treated: Level
    control: Level
    outcome: str
    outcome_type: str
    outcome_level: Level | None  # whose probability is compared; None compares means
    levels: tuple[Level, ...]  # of an ordinal outcome, those that the arms show
    scores: tuple[float, ...]  # the levels' values; a numeric outcome's at a latent 0 and 1
    after: tuple[str, ...]
    arm: Int8[np.ndarray, " row"]  # 1 treated, 0 control, -1 neither
    response: Float[np.ndarray, " row"]  # a number, or a position in `scores`; NaN is not used

    @property
    def used(self) -> Bool[np.ndarray, "2 row"]:
        """Each arm's rows that have an outcome, control first."""
        return (self.arm == np.arange(2)[:, None]) & ~np.isnan(self.response)

    @property
    def observed(self) -> Float[np.ndarray, " row"]:
        """The outcome, in the units of the effect."""
        if self.outcome_type == "numeric":
            return self.response
        return np.interp(self.response, np.arange(len(self.scores)), self.scores)

    @property
    def spread(self) -> float:
        return float(np.nanstd(self.observed))

    @property
    def quantity(self) -> str:
        if self.outcome_level is not None:
            return f"the probability that {self.outcome} is {self.outcome_level}"
        if self.levels and not all(map(_is_quantity, self.levels)):
            return f"the mean level of {self.outcome}, from {self.levels[0]} to {self.levels[-1]},"
        return f"the mean of {self.outcome}"

    @property
    def setting(self) -> str:
        return f"setting {self.treatment} to {self.treated} rather than {self.control}"

    @property
    def description(self) -> str:
        return f"The change in {self.quantity} from {self.setting}."


def _is_quantity(level: Level) -> bool:
    return not isinstance(level, str | bool)


def values_of(
    column: Column, codes: Int8[np.ndarray, " row"], uncut: Float[np.ndarray, " row"] | None
) -> Float[np.ndarray, " row"]:
    """A column's numbers, uncut; or else the positions of its levels. NaN is a missing cell."""
    if uncut is not None:
        return uncut
    numeric = all(map(_is_quantity, column.levels))
    values = column.levels if numeric else range(len(column.levels))
    return np.append(np.array(values, float), np.nan)[codes]


def usual_control(column: Column) -> int | None:
    """The one level with a name that control arms usually have, such as "placebo"."""
    names = (re.sub(r"[\s_-]+", " ", str(level)).casefold() for level in column.levels)
    found = [place for place, name in enumerate(names) if _CONTROL_NAMES.fullmatch(name)]
    return found[0] if len(found) == 1 else None


def _arms(
    column: Column, codes: np.ndarray, treated: Level | None, control: Level | None
) -> tuple[int, int]:
    first, second = (
        None if level is None else level_position(column, level, argument)
        for level, argument in ((treated, "treated"), (control, "control"))
    )
    if first is not None and first == second:
        raise ValueError("treated and control are the same. Give two different levels to compare.")
    free = [place for place in np.unique(codes[codes >= 0]) if place not in (first, second)]
    if len(free) < (first is None) + (second is None):
        raise ValueError(
            f"The treatment {column.name!r} has one value only, so one arm is empty. An effect "
            "needs both treated rows and controls."
        )
    if second is None:
        second = min(free, key=lambda place: place != usual_control(column))
    return next(k for k in free[::-1] if k != second) if first is None else first, second


def _outcome_type(table: Table, column: Column, asked: str, has_level: bool, distinct: int) -> str:
    numeric = column.cuts is not None or all(map(spells_number, column.levels))
    name, shown = column.name, quoted(column.levels)
    if asked == "auto":
        uncut = column.cuts is not None and not column.has_given_cuts
        many = uncut or (numeric and distinct > MOST_AUTO_LEVELS)
        asked = "binary" if has_level or distinct == 2 else "numeric" if many else "ordinal"
    if asked == "numeric" and has_level:
        raise ValueError("A numeric outcome's effect is on its mean, so leave outcome_level out.")
    if asked == "numeric" and not numeric:
        raise ValueError(
            f"outcome_type: {name!r} holds {shown}, which are not numbers. Leave outcome_type out."
        )
    if asked == "binary" and not has_level and distinct > 2:
        raise ValueError(
            f"outcome_type: {name!r} has {distinct:,} values. Name the one whose probability is "
            "compared with outcome_level= (--outcome-level)."
        )
    if asked == "ordinal" and name not in table.ordered and not numeric and distinct > 2:
        raise ValueError(
            f"The outcome {name!r} has levels in no known order: {shown}. Name the one whose "
            "probability is compared with outcome_level= (--outcome-level), or give their order "
            "with read_table(..., categorical=...) (--levels)."
        )
    if asked == "ordinal" and distinct > MOST_ORDINAL_LEVELS:
        raise ValueError(
            f"outcome_type: {name!r} has {distinct:,} values, and an ordinal outcome has at most "
            f'{MOST_ORDINAL_LEVELS}. Use "numeric", or merge levels.'
        )
    return asked


def _response(
    table: Table, name: str, in_arms: np.ndarray, outcome_type: str, outcome_level: Level | None
) -> Json:
    """The fields of a `Comparison` that concern the outcome."""
    column, codes = table.columns[place := table.names.index(name)], table.codes[:, place]
    codes = np.where(in_arms, codes, -1)
    numbers = np.where(codes < 0, np.nan, values_of(column, codes, table.numbers.get(name)))
    by_level = column.cuts is None or column.has_given_cuts or outcome_level is not None
    seen = np.unique((codes if by_level and outcome_type != "numeric" else numbers)[codes >= 0])
    kind = _outcome_type(table, column, outcome_type, outcome_level is not None, len(seen))
    level = (
        None if outcome_level is None else level_position(column, outcome_level, "outcome_level")
    )
    if len(seen) < 2 or not (level is None or level in seen):
        what = "has one value only" if len(seen) < 2 else f"is never {outcome_level!r}"
        raise ValueError(
            f"The outcome {name!r} {what} in the two arms, so no effect on it can be estimated. "
            "Choose an outcome that varies."
        )
    levels: list[Level]
    scores: Iterable[float]
    if kind == "numeric":
        if column.cuts is None:  # its levels may be numbers written as text
            numbers = np.append(np.array(column.levels, float), np.nan)[codes]
        centre, sd = float(np.nanmean(numbers)), float(np.nanstd(numbers))
        response, levels, scores = numbers, [], [centre, centre + sd]
    elif kind == "binary":
        level = int(codes.max()) if level is None else level
        response, levels, scores = np.where(codes < 0, np.nan, codes == level), [], [0, 1]
    else:
        source = codes if by_level else numbers
        response = np.where(codes < 0, np.nan, np.searchsorted(seen, source))
        levels = [column.levels[k] for k in seen] if by_level else seen.tolist()
        values = values_of(column, seen, None) if by_level else seen
        scores = values if level is None else seen == level
    return {
        "outcome_type": kind,
        "outcome_level": None if level is None else column.levels[level],
        "levels": tuple(levels),
        "scores": tuple(map(float, scores)),
        "response": response,
    }


def _rows(table: Table, chosen: Bool[np.ndarray, " row"]) -> str:
    labels = table.index[chosen]
    more = f" and {len(labels) - 10:,} more" if len(labels) > 10 else ""
    return f"{counted(len(labels), 'row')} ({first_few(map(str, labels[:10]), 10)}{more})"


def _notices(table: Table, found: Comparison, defaulted: bool) -> list[str]:
    column, codes = (
        table.columns[place := table.names.index(found.treatment)],
        table.codes[:, place],
    )
    kept = "They help to find the subgroups, and each is given an effect from its baseline columns."
    notices = []
    if (codes < 0).any():
        notices.append(
            f"The treatment {found.treatment!r} is missing in {_rows(table, codes < 0)}, whose "
            f"outcomes are therefore not used. {kept}"
        )
    if others := int(((codes >= 0) & (found.arm < 0)).sum()):
        choose = " Choose the arms with treated= (--treated) and control= (--control)."
        cut = " It was cut into levels." if column.cuts else ""
        notices.append(
            f"The treatment {found.treatment!r} has more than two levels.{cut} The contrast is "
            f"{found.treated!r} against {found.control!r}, so the outcomes of "
            f"{counted(others, 'other row')} are not used. {kept}{choose * defaulted}"
        )
    if (lost := (found.arm >= 0) & np.isnan(found.response)).any():
        notices.append(
            f"The outcome {found.outcome!r} is missing in {_rows(table, lost)}. They are kept, on "
            "the assumption that being missing depends only on the treatment and the baseline "
            "columns."
        )
    return notices


def compare(table: Table, asked: Contrast) -> tuple[Comparison, list[str]]:
    """The comparison, and sentences on the rows that it cannot use in full."""
    treatment, outcome, outcome_type = asked.treatment, asked.outcome, asked.outcome_type
    after = tuple(dict.fromkeys(closest(name, table.left_out) for name in as_list(asked.after)))
    if not isinstance(outcome_type, str) or outcome_type not in OUTCOME_TYPES:
        raise ValueError(
            f"outcome_type={outcome_type!r} is unknown. {suggestion(outcome_type, OUTCOME_TYPES)}"
        )
    for argument, name in (("treatment", treatment), ("outcome", outcome)):
        if str(name) in table.left_out:
            raise ValueError(
                f"{argument}: {name!r} was left out of the table, by after= (--after), columns= "
                "(--columns), exclude= (--exclude) or index= (--index). Keep it in."
            )
    treatment, outcome = (
        find(treatment, table.names, "treatment"),
        find(outcome, table.names, "outcome"),
    )
    if treatment == outcome:
        raise ValueError(f"{outcome!r} is both the treatment and the outcome. Name two columns.")
    column, codes = table.columns[place := table.names.index(treatment)], table.codes[:, place]
    first, second = _arms(column, codes, asked.treated, asked.control)
    arm = np.select([codes == first, codes == second], [1, 0], -1).astype(np.int8)
    has_outcome = table.codes[:, table.names.index(outcome)] >= 0
    for place in first, second:
        if (rows := int((has_outcome & (codes == place)).sum())) < 2:
            raise ValueError(
                f"The arm {treatment} = {column.levels[place]!r} is "
                f"{'too small' if rows else 'empty'}: it has {counted(rows, 'row')} with a known "
                f"{outcome!r}. Check treated= (--treated) and control= (--control)."
            )
    response = _response(table, outcome, arm >= 0, outcome_type, asked.outcome_level)
    arms = column.levels[first], column.levels[second]
    found = Comparison(treatment, *arms, outcome, after=after, arm=arm, **response)
    return found, _notices(table, found, asked.treated is None or asked.control is None)


NO_BASELINE = "(no baseline column)"


def _later(names: Sequence[str], constraints: Constraints, comparison: Comparison) -> np.ndarray:
    """The columns that the constraints put after the treatment, or let cause nothing."""
    cause, outcome = names.index(comparison.treatment), names.index(comparison.outcome)
    rules, ranks = edge_rules(constraints, names, [2] * len(names)), tier_ranks(constraints, names)
    if (
        ranks[cause] > ranks[outcome]
        or comparison.treatment in constraints.responses
        or (comparison.treatment, comparison.outcome) in constraints.forbidden
    ):
        raise ValueError(
            f"The constraints rule out an edge from {comparison.treatment!r} to "
            f"{comparison.outcome!r}, whose size is the question. Leave that constraint out."
        )
    asked = np.isin(np.arange(len(names)), [cause, outcome])
    later = descendants(rules.required, asked) | np.isin(names, constraints.responses)
    return ~asked & (later | (ranks > ranks[cause]) | (ranks > ranks[outcome]))


def _without(constraints: Constraints, dropped: set[str]) -> Constraints:
    def kept(names: Sequence[str]) -> list[str]:
        return [name for name in names if name not in dropped]

    return replace(
        constraints,
        responses=kept(constraints.responses),
        exogenous=kept(constraints.exogenous),
        tiers=[tier for tier in map(kept, constraints.tiers) if tier],
        forbidden=[edge for edge in constraints.forbidden if not dropped & set(edge)],
        required=[edge for edge in constraints.required if not dropped & set(edge)],
    )


def split_baseline(
    table: Table, constraints: Constraints, comparison: Comparison
) -> tuple[Table, Constraints, list[str]]:
    """The baseline columns, the constraints among them, and a notice of any others set aside."""
    names = [*table.names, *comparison.after]
    late = [
        n
        for n, later in zip(table.names, _later(names, constraints, comparison), strict=False)
        if later
    ]
    dropped = {comparison.treatment, comparison.outcome, *comparison.after, *late}
    baseline = subtable(table, np.arange(len(table.codes)), [n for n in names if n not in dropped])
    if not baseline.columns:
        codes, column = np.zeros((len(table.codes), 1), np.int8), Column(NO_BASELINE, ("everyone",))
        baseline = replace(baseline, codes=codes, columns=(column,))
    notice = (
        f"By the constraints, these columns come after the treatment or cause nothing, so they are "
        f"set aside and not adjusted for: {quoted(late, 30)}."
    )
    return baseline, _without(constraints, dropped), [notice] * bool(late)
