"""From a table and a question to all that a study knows before it is sampled."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from numpyro_dagmix._asking import Ambiguity, Ask, asking
from numpyro_dagmix._errors import Notice, warn
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._queries.roles import follow_up
from numpyro_dagmix._study.design import doubts
from numpyro_dagmix._study.design.asked import StudyQuestion
from numpyro_dagmix._study.design.baseline import mixture_table, split_baseline
from numpyro_dagmix._study.design.comparison import Comparison
from numpyro_dagmix._study.design.covariates import (
    Covariates,
    learn_from_baseline,
    step_notices,
    unit_notices,
)
from numpyro_dagmix._study.design.overlap import about_overlap
from numpyro_dagmix._study.design.question import compare, with_names_found
from numpyro_dagmix._table.choices import as_list
from numpyro_dagmix._table.read import TableLike, read_quietly
from numpyro_dagmix._table.subjects import Repeats, with_roles
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import quoted


@dataclass(frozen=True, eq=False)
class Design:
    """A study's question, and how its model is set up to answer it."""

    baseline: Table  # every row, and the columns that are adjusted for
    mixture: Table  # the same, unless rows belong to units: see `baseline.mixture_table`
    constraints: Constraints  # among the mixture's columns
    comparison: Comparison
    covariates: Covariates
    feedback: bool  # whether the outcome enters the moves of the labels
    products: bool  # whether the regression searches for products of columns
    notices: tuple[Notice, ...]


def design_with_warnings(
    table: TableLike, question: StudyQuestion, constraints: Constraints
) -> Design:
    """Read the table and design its study, and warn of what either step noticed."""
    whole = read_quietly(table, set_aside=as_list(question.after), units=question.units)
    (design,) = design_studies(whole, question, constraints)
    # A Table has warned of its own reading already.
    for notice in *(() if isinstance(table, Table) else design.baseline.notices), *design.notices:
        warn(notice)
    return design


def design_studies(
    table: Table, question: StudyQuestion, constraints: Constraints, each_arm: bool = False
) -> list[Design]:
    """The one design of a question or, with `each_arm`, one for each arm but the control.

    The table was read with the `after` and `units` of the question.

    Raises:
        AmbiguityError: It lists all that the answer turns on, and that the table cannot tell.
    """
    _require_numbers(table)
    question = with_names_found(table, question)
    with asking() as ask:
        table = _with_rows_settled(table, question, ask)
        question = _with_follow_up_settled(table, question, ask)
        designs = [
            _design(table, comparison, constraints, notices)
            for comparison, notices in compare(table, question, ask, each_arm)
        ]
        for design in designs:
            for ambiguity in _about_columns(design, question):
                ask(ambiguity)
    return designs


def _with_rows_settled(table: Table, question: StudyQuestion, ask: Ask) -> Table:
    """Ask what the reader left open of the rows, and drop its doubts that the question settles."""
    kept, roles = [], (question.treatment, question.outcome, question.time, *question.after)
    for notice in with_roles(table, roles).notices:
        if isinstance(notice, Repeats):
            if question.units is None:
                ask(doubts.about_repeats(str(notice.column), notice.finding))
        elif isinstance(notice, Ambiguity):
            ask(notice)
        else:
            kept.append(notice)
    return replace(table, notices=tuple(kept))


def _with_follow_up_settled(table: Table, question: StudyQuestion, ask: Ask) -> StudyQuestion:
    """Ask whether the outcome is censored, and go on as if it is, to find what else is open."""
    settled = [question.treatment, *question.before, *question.after, *table.as_is]
    if question.time or not (pair := follow_up.unnamed_follow_up(table, question.outcome, settled)):
        return question
    time, event = pair
    ask(follow_up.about_follow_up(table, question.outcome, time, event))
    both_read = time in table.names and event in table.names
    return replace(question, outcome=event, time=time) if both_read else question


def _design(
    table: Table, comparison: Comparison, constraints: Constraints, unused: list[Notice]
) -> Design:
    """The design of one comparison. `unused` are its notices of rows that it cannot use."""
    baseline, constraints, late = split_baseline(table, constraints, comparison)
    mixture, constraints = mixture_table(baseline, constraints, comparison)
    comparison, covariates = learn_from_baseline(baseline, comparison)
    feedback, products, about_noise = comparison.handling(covariates.means)
    notices = (
        *late,
        *unused,
        *doubts.too_little(comparison),
        *map(Notice, [*about_noise, *step_notices(covariates), *unit_notices(comparison)]),
    )
    return Design(
        baseline, mixture, constraints, comparison, covariates, feedback, products, notices
    )


def _about_columns(design: Design, question: StudyQuestion) -> Iterator[Ambiguity]:
    """All that is open about the baseline columns: what they are, and when they were measured."""
    baseline, comparison, covariates = design.baseline, design.comparison, design.covariates
    yield from doubts.about_units(baseline, comparison, covariates)
    yield from doubts.about_early_rows(baseline, comparison)
    yield from doubts.about_codes(baseline, comparison, covariates)
    yield from comparison.doubts(baseline)
    endpoints = comparison.other_endpoints(baseline)
    if endpoints := [name for name in endpoints if name not in comparison.before]:
        finding = f"The table seems to hold another endpoint, in {quoted(endpoints)}."
        yield doubts.about_timing(endpoints, finding)
    copies = doubts.copies(baseline.names, comparison, covariates)
    copies = {name: copies[name] for name in copies if name not in (*comparison.before, *endpoints)}
    for name, (copied, share) in copies.items():
        finding = (
            f"Column {name!r} nearly copies {copied!r}: it explains {share:.0%} of its variance."
        )
        yield doubts.about_timing([name], finding)
    # A copy of the treatment leaves no overlap, until it is set aside.
    if question.among is None and all(copy.of != comparison.treatment for copy in copies.values()):
        yield from about_overlap(comparison, covariates)


def _require_numbers(table: Table) -> None:
    if lost := [c.name for c in table.columns if c.cuts and c.name not in table.numbers]:
        raise ValueError(
            f"This Table has the levels of {quoted(lost)} but not their numbers, which a study "
            "needs: it comes from a file that an earlier release saved. Give the original data."
        )
