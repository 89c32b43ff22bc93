"""Settling which arms are compared, on what outcome, in which units. Bad questions are refused."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from numpyro_dagmix._design import outcomes
from numpyro_dagmix._design.comparison import Comparison, Contrast, cells_of
from numpyro_dagmix._design.outcomes import OUTCOME_TYPES, means_no, some_rows
from numpyro_dagmix._errors import Notice, suggestion
from numpyro_dagmix._files import Json
from numpyro_dagmix._table.choices import as_list, closest, find
from numpyro_dagmix._table.levels import level_position
from numpyro_dagmix._table.table import Column, Level, Table
from numpyro_dagmix._words import counted, quoted

_CONTROL_NAMES = re.compile(
    r"(placebo|control|ctrl|sham|obs|observation|usual care|standard care|standard of care"
    r"|treatment as usual|wait ?list|untreated|unexposed|none|no|no .+|not .+)( arm| group)?"
)
# These are taken for the control too, but the guess is said aloud.
_LIKELY_CONTROLS = re.compile(r"(tau|soc|pbo|ctl|vehicle|saline)( arm| group)?")


def compare(table: Table, asked: Contrast) -> tuple[Comparison, list[Notice]]:
    """The comparison, and notices of its guesses and of the rows that it cannot use in full."""
    asked = _with_names_found(table, asked)
    column, codes = cells_of(table, asked.treatment)
    first, second = _arms(column, codes, asked.treated, asked.control)
    treated, control = column.levels[first], column.levels[second]
    arm = np.select([codes == first, codes == second], [1, 0], -1).astype(np.int8)
    needed = [name for name in (asked.outcome, asked.time) if name is not None]
    known = np.all([cells_of(table, name)[1] >= 0 for name in needed], 0)
    arms = {treated: known & (arm == 1), control: known & (arm == 0)}
    unit = None if asked.units is None else _unit_numbers(table, asked.units)
    for level, rows in arms.items():
        _require_two(asked, level, rows, unit)
    if asked.time is None:
        fields, notices = outcomes.read_outcome(table, asked, arm >= 0)
    else:
        fields, notices = outcomes.read_survival(table, asked, asked.time, arms)
    found = Comparison(
        asked.treatment,
        treated,
        control,
        asked.outcome,
        after=tuple(asked.after),
        arm=arm,
        units=asked.units,
        unit=unit,
        **fields,
    )
    if asked.treated is None and asked.control is None and not _plainly_control(table, found):
        notices.insert(0, _guessed_control(found))
    return found, notices + _unused_rows(table, found, None in (asked.treated, asked.control))


def _with_names_found(table: Table, asked: Contrast) -> Contrast:
    """The question with its columns named as in the table, if it is one that can be asked."""
    if not isinstance(asked.outcome_type, str) or asked.outcome_type not in OUTCOME_TYPES:
        advice = suggestion(asked.outcome_type, OUTCOME_TYPES)
        raise ValueError(
            f"outcome_type={asked.outcome_type!r} is unknown. {advice} For a time to an event, "
            "give time= (--time)."
        )
    if asked.horizon is not None and asked.time is None:
        raise ValueError(
            "horizon= (--horizon) needs time= (--time), the column of follow-up times."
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
                f"{role}: {name!r} was left out of the table, by after= (--after), columns= "
                "(--columns), exclude= (--exclude) or index= (--index). Keep it in."
            )
        name = find(name, names, role)
        for other in [other for other, taken in roles.items() if taken == name]:
            raise ValueError(f"{name!r} is both the {other} and the {role}. Name two columns.")
        roles[role] = name
    after = tuple(dict.fromkeys(closest(name, table.left_out) for name in as_list(asked.after)))
    return replace(asked, after=after, **roles)


def _named(column: Column, *patterns: re.Pattern[str]) -> int | None:
    """The one level whose name fits a pattern. An earlier pattern goes before a later one."""
    names = [re.sub(r"[\s_-]+", " ", str(level)).casefold() for level in column.levels]
    for pattern in patterns:
        if len(found := [k for k, name in enumerate(names) if pattern.fullmatch(name)]) == 1:
            return found[0]
    return None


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
        usual = _named(column, _CONTROL_NAMES, _LIKELY_CONTROLS)
        second = min(free, key=lambda place: place != usual)
    return next(k for k in free[::-1] if k != second) if first is None else first, second


def _plainly_control(table: Table, found: Comparison) -> bool:
    """Whether the control is one by its name, or is the lowest of an amount."""
    column = cells_of(table, found.treatment)[0]
    amount = column.cuts is not None or (len(column.levels) > 2 and column.name in table.ordered)
    return amount or means_no(found.control) or _named(column, _CONTROL_NAMES) is not None


def _guessed_control(found: Comparison) -> Notice:
    return Notice(
        f"The control is taken to be {found.treatment} = {found.control!r}, which is a guess. If "
        f"it is {found.treated!r}, the effect's sign is the opposite. Choose with control= "
        "(--control).",
        "answer",
    )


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
            f"units= (--units): {name!r} has no value in {some_rows(table, unit < 0)}. Give every "
            "row the label of its unit."
        )
    return unit.astype(np.int32)


def _require_two(
    asked: Contrast,
    level: Level,
    rows: Bool[np.ndarray, " row"],
    unit: Int[np.ndarray, " row"] | None,
) -> None:
    if (count := int(rows.sum())) < 2:
        raise ValueError(
            f"The arm {asked.treatment} = {level!r} is {'too small' if count else 'empty'}: it has "
            f"{counted(count, 'row')} with a known {asked.outcome!r}. Check treated= (--treated) "
            "and control= (--control)."
        )
    if unit is not None and len(np.unique(unit[rows])) < 2:
        raise ValueError(
            f"units= (--units): the arm {asked.treatment} = {level!r} lies within one value of "
            f"{asked.units!r}, so its effect cannot be told from that unit's. Each arm needs two "
            "units or more."
        )


def _unused_rows(table: Table, found: Comparison, defaulted: bool) -> list[Notice]:
    column, codes = cells_of(table, found.treatment)
    kept = "They help to find the subgroups, and each is given an effect from its baseline columns."
    notices = []
    if (codes < 0).any():
        notices.append(
            f"The treatment {found.treatment!r} is missing in {some_rows(table, codes < 0)}, whose "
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
        names = quoted([found.outcome]) + (f" or its time {found.time!r}" if found.time else "")
        by_arm = (
            f"{(lost & (found.arm == arm)).sum():,} of the {(found.arm == arm).sum():,} with "
            f"{found.treatment} = {level!r}"
            for arm, level in ((1, found.treated), (0, found.control))
        )
        notices.append(
            f"The outcome {names} is missing in {some_rows(table, lost)}: {', and '.join(by_arm)}. "
            "They are kept, on the assumption that being missing depends only on the treatment and "
            "the baseline columns."
        )
    return list(map(Notice, notices))
