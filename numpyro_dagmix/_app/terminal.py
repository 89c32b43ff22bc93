"""The summary that the command prints when its results are written."""

from collections.abc import Iterable, Sequence

from numpyro_dagmix._app.findings import Findings, serious, shorten
from numpyro_dagmix._app.output import say
from numpyro_dagmix._app.study_findings import StudyFindings
from numpyro_dagmix._study.design.comparison import POPULATIONS
from numpyro_dagmix._words import first_few


def show_fit(findings: Findings, table: str = "", said: Sequence[str] = ()) -> None:
    """Print a fit's summary, without the warnings in `said`. `table` replaces that of effects."""
    say(findings.summary())
    if findings.rows:
        print(table or _effects(findings))
    warnings = _warnings(text for text in findings.warnings() if text not in said)
    say("\n".join(["", findings.diagnostics.verdict, *warnings]))


def show_study(findings: StudyFindings) -> None:
    """Print a study's summary, with whatever would change the answer under its headline."""
    headline, *answer = findings.answer()
    verdict, warnings = [findings.diagnostics.verdict], findings.warnings()
    early, late = ([], verdict) if findings.diagnostics.converged else (verdict, [])
    early = [*_warnings(filter(serious, warnings)), *early]
    late = [*late, *_warnings(text for text in warnings if not serious(text))]
    say("\n".join([headline, *early, " ".join([*answer, *findings.notes]), ""]))
    print(_effects(findings, findings.arm_headings), _measures(findings), sep="\n\n")
    print("", _averages(findings), sep="\n")
    found = findings.targeting
    paragraphs = [
        [f"{found.test} {found.advice}".strip(), found.aim, found.tree, found.value],
        [*_readings(findings), *late],
    ]
    for lines in paragraphs:
        if any(lines):
            say("\n".join(["", *filter(None, lines)]))


def show_arms(studies: Sequence[StudyFindings]) -> None:
    """Print the headline of each of several arms against their control."""
    say("\nEach arm against the control, with no allowance for the number of comparisons:")
    for findings in studies:
        say("\n".join([findings.answer()[0], *_warnings(findings.cautions())]))


def _warnings(texts: Iterable[str]) -> list[str]:
    return [f"Warning: {text}" for text in texts]


def _effects(findings: Findings, arm_headings: Sequence[str] = ()) -> str:
    """The table of effects. `arm_headings` explain the counts by arm, if its rows have them."""
    by_arm = bool(findings.rows[0].arms)
    sizes = f"{'treated':>16}{'control':>16}" if by_arm else f"{findings.noun + 's':>10}"
    lines = [f"{'':26}{sizes}{'effect':>10}   95% interval ({shorten(findings.unit, 40)})"]
    for row in findings.rows:
        if row.heading:
            lines.append(f"  {shorten(row.heading, 240)}")
        sizes = "".join(f" {cell:>15}" for cell in row.arms) or f"{row.size:>10,}"
        numbers = f"{sizes}{findings.number(row.estimate):>10}   {findings.interval(row)}"
        lines.append(f"    {shorten(row.name, 22):<22}{numbers}")
    if by_arm:
        treated, control = (shorten(heading, 60) for heading in arm_headings)
        lines.append(f"  Treated, {treated}. Control, {control}.")
    return "\n".join(lines)


def _measures(findings: StudyFindings) -> str:
    """The table of the measures of a paper."""
    whom = f"Adjusted, for {POPULATIONS[findings.among].lower()}"
    lines = [f"  {whom:<46}{'estimate':>10}   95% interval"]
    for line in findings.measures:
        lines.append(f"    {shorten(line.name, 44):<44}{line.estimate:>10}   {line.interval}")
    return "\n".join(lines)


def _averages(findings: StudyFindings) -> str:
    """The table of the three averages, each beside its doubly robust check."""
    lines = [f"{'':20}{'this model':<31} Doubly robust check, made without the model"]
    for among, name in POPULATIONS.items():
        model, check = (
            findings.scale.in_brief(findings.checks.averages.loc[(among, estimator)])
            for estimator in ("model", "doubly_robust")
        )
        lines.append(f"    {name:<16}{model:<31} {check}")
    return "\n".join(lines)


def _readings(findings: StudyFindings) -> list[str]:
    """A sentence for each way in which baseline columns were read."""
    names: dict[str, list[str]] = {}
    for name, reading in findings.readings.items():
        names.setdefault(reading, []).append(shorten(name, 40))
    return [f"Read as {reading}: {first_few(each, 12)}." for reading, each in names.items()]
