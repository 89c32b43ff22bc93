"""Settling which arms are compared, on what outcome, in which units. Bad questions are refused."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from numpyro_dagmix._asking import Ask, as_is
from numpyro_dagmix._errors import Notice, suggestion
from numpyro_dagmix._files import Json
from numpyro_dagmix._queries.roles.cells import cells_of
from numpyro_dagmix._queries.roles.meanings import about_gaps, choose_arms, gap_levels
from numpyro_dagmix._study.design.asked import StudyQuestion
from numpyro_dagmix._study.design.comparison import POPULATIONS, Comparison
from numpyro_dagmix._study.outcomes.kinds import OUTCOME_TYPES, kind_of
from numpyro_dagmix._study.outcomes.reading import OutcomeColumn, some_rows
from numpyro_dagmix._table.choices import as_list, closest, find
from numpyro_dagmix._table.table import Level, Table
from numpyro_dagmix._words import counted, keyword, quoted


def compare(
    table: Table, asked: StudyQuestion, ask: Ask, each_arm: bool = False
) -> list[tuple[Comparison, list[Notice]]]:
    """The comparison, with notices of the rows that it cannot use in full, in a list.

    The question's columns are named as in the table. With `each_arm`, a treatment that has several
    levels besides its control gives a comparison for each.
    """
    arms, control = choose_arms(table, asked.treatment, asked.treated, asked.control, ask, each_arm)
    if control in arms:
        raise ValueError("treated and control are the same. Give two different levels to compare.")
    for name in filter(None, (asked.outcome, asked.time)):
        gaps = gap_levels(table, name, lost_is_gap=asked.time is None)
        named = [asked.outcome_level, *as_list(asked.censored)]
        if gaps := [gap for gap in gaps if str(gap) not in map(str, named)]:
            ask(about_gaps(name, gaps, as_is("It is a real value", name)))
    return [_comparison(table, asked, treated, control, ask) for treated in arms]


def _comparison(
    table: Table, asked: StudyQuestion, first: int, second: int, ask: Ask
) -> tuple[Comparison, list[Notice]]:
    """The comparison of the treatment's levels at two positions, the control second."""
    column, codes = cells_of(table, asked.treatment)
    treated, control = column.levels[first], column.levels[second]
    arm = np.select([codes == first, codes == second], [1, 0], -1).astype(np.int8)
    known = cells_of(table, asked.outcome)[1] >= 0
    arms = {treated: known & (arm == 1), control: known & (arm == 0)}
    unit = None if asked.units is None else _unit_numbers(table, asked.units)
    for level, rows in arms.items():
        _require_two(asked, level, rows, unit)
    source = OutcomeColumn(table, asked, arms, unit, ask)
    kind = kind_of(source)
    found = kind(
        treatment=asked.treatment,
        treated=treated,
        control=control,
        outcome=asked.outcome,
        after=tuple(asked.after),
        before=tuple(asked.before),
        among=asked.among or "all",
        arm=arm,
        units=asked.units,
        unit=unit,
        **kind.read(source),
    )
    for level, rows in zip((control, treated), found.used, strict=True):
        _require_two(asked, level, rows, unit)  # again, without the rows that lack a time
    return found, found.notices(asked) + _unused_rows(table, found)


def with_names_found(table: Table, asked: StudyQuestion) -> StudyQuestion:
    """The question with its columns named as in the table, if it is one that can be asked."""
    if not isinstance(asked.outcome_type, str) or asked.outcome_type not in OUTCOME_TYPES:
        advice = suggestion(asked.outcome_type, OUTCOME_TYPES)
        raise ValueError(
            f"outcome_type={asked.outcome_type!r} is unknown. {advice} For a time to an event, "
            f"give {keyword('time')}."
        )
    for name in "horizon", "censored":
        if getattr(asked, name) is not None and asked.time is None:
            raise ValueError(
                f"{keyword(name)} needs {keyword('time')}, the column of follow-up times."
            )
    if asked.among not in (None, *POPULATIONS):
        raise ValueError(
            f"among={asked.among!r} is unknown. {suggestion(asked.among, POPULATIONS)}"
        )
    roles: Json = {}
    for role in "units", "treatment", "outcome", "time":
        if (name := getattr(asked, role)) is None and role in ("time", "units"):
            continue
        # Units are not coded, and may be the rows' labels.
        labels = [*table.numbers, *map(str, filter(None, table.index.names))] * (role == "units")
        names = [*table.names, *labels, *roles.values()]
        if str(name) in table.left_out and str(name) not in names:
            raise ValueError(
                f"{role}: {name!r} was left out of the table, by {keyword('after')}, "
                f"{keyword('columns')}, {keyword('exclude')} or {keyword('index')}. Keep it in."
            )
        name = find(name, names, role)
        for other in [other for other, taken in roles.items() if taken == name]:
            raise ValueError(f"{name!r} is both the {other} and the {role}. Name two columns.")
        roles[role] = name
    after = tuple(dict.fromkeys(closest(name, table.left_out) for name in as_list(asked.after)))
    known = (*table.names, *table.left_out)
    before = tuple(find(name, known, keyword("before")) for name in as_list(asked.before))
    if both := quoted(name for name in before if name in after):
        raise ValueError(f"{keyword('before')} and {keyword('after')} both name {both}. Keep one.")
    return replace(asked, after=after, before=before, **roles)


def _unit_numbers(table: Table, name: str) -> Int[np.ndarray, " row"]:
    """Each row's unit, from a column that was or was not coded, or from the rows' labels."""
    if name in table.numbers:
        labels = table.numbers[name]
    elif name in table.names:
        labels = np.where((codes := cells_of(table, name)[1]) < 0, np.nan, codes)
    else:
        labels = table.index.get_level_values(list(map(str, table.index.names)).index(name))
    unit = pd.factorize(labels)[0]
    if (unit < 0).any():
        raise ValueError(
            f"{keyword('units')}: {name!r} has no value in {some_rows(table, unit < 0)}. Give "
            "every row the label of its unit."
        )
    return unit.astype(np.int32)


def _require_two(
    asked: StudyQuestion,
    level: Level,
    rows: Bool[np.ndarray, " row"],
    unit: Int[np.ndarray, " row"] | None,
) -> None:
    if (count := int(rows.sum())) < 2:
        raise ValueError(
            f"The arm {asked.treatment} = {level!r} is {'too small' if count else 'empty'}: it "
            f"has {counted(count, 'row')} with a known {asked.outcome!r}. Check "
            f"{keyword('treated')} and {keyword('control')}."
        )
    if unit is not None and len(np.unique(unit[rows])) < 2:
        raise ValueError(
            f"{keyword('units')}: the arm {asked.treatment} = {level!r} lies within one value of "
            f"{asked.units!r}, so its effect cannot be told from that unit's. Each arm needs two "
            "units or more."
        )


def _unused_rows(table: Table, found: Comparison) -> list[Notice]:
    """Notices of the rows whose outcomes are not used. A report shows them, so they only count."""
    column, codes = cells_of(table, found.treatment)
    kept = "They help to find the subgroups, and each is given an effect from its baseline columns."
    notices = []
    if gaps := int((codes < 0).sum()):
        notices.append(
            f"The treatment {found.treatment!r} is missing in {counted(gaps, 'row')}, whose "
            f"outcomes are therefore not used. {kept}"
        )
    if others := int(((codes >= 0) & (found.arm < 0)).sum()):
        cut = " It was cut into levels." if column.cuts else ""
        notices.append(
            f"The treatment {found.treatment!r} has more than two levels.{cut} The comparison is "
            f"{found.treated!r} against {found.control!r}, so the outcomes of "
            f"{counted(others, 'other row')} are not used. {kept}"
        )
    if (lost := (found.arm >= 0) & np.isnan(found.response)).any():
        names = " or ".join(map(repr, found.outcome_columns))
        by_arm = (
            f"{(lost & (found.arm == arm)).sum():,} of the {(found.arm == arm).sum():,} with "
            f"{found.treatment} = {level!r}"
            for arm, level in ((1, found.treated), (0, found.control))
        )
        notices.append(
            f"The outcome {names} is missing in {counted(int(lost.sum()), 'row')}: "
            f"{', and '.join(by_arm)}. They are kept, on the assumption that being missing depends "
            "only on the treatment and the baseline columns."
        )
    return list(map(Notice, notices))
