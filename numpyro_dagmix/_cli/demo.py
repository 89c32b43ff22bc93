"""`dagmix demo`: a simulated cohort, whose true effects are known."""

from dataclasses import replace

import numpy as np

from numpyro_dagmix._cli.analysis import estimate, summarise, under_way
from numpyro_dagmix._cli.arguments import Options
from numpyro_dagmix._cli.folder import Folder
from numpyro_dagmix._cli.running import write
from numpyro_dagmix._report.findings import Findings, points
from numpyro_dagmix._simulate.tables import Simulation, simulate_cohort
from numpyro_dagmix._table.read import read_table

PATIENTS, QUESTION = 1000, {"treatment": "treated", "outcome": "recovered"}
SEED = 2  # fixed before its results were seen
FORMER_SEED = 1  # whose checkpoint still resumes
GROUPS = ("younger, active", "older, frail")


def demonstrate(options: Options, folder: Folder) -> bool:
    cohort, former = (simulate_cohort(PATIENTS, seed=seed) for seed in (SEED, FORMER_SEED))
    if (saved := under_way(folder)) and np.array_equal(
        saved.table.codes, read_table(former.table).codes
    ):
        cohort = former
    truth = cohort.effect("treated", "recovered").to_numpy()
    note = (
        f"These patients are simulated. The true effect is {points(truth[0])} percentage points "
        f"in the {GROUPS[0]} subgroup and {points(truth[1])} in the {GROUPS[1]} one. "
        "The model is not told who is in which."
    )
    options = replace(options, settings=options.settings | {"question": QUESTION})
    findings = estimate(options, folder, read_table(cohort.table), cohort.constraints, [note])
    write(findings, options, folder)
    return summarise(findings, folder, beside_the_truth(findings, cohort))


def beside_the_truth(findings: Findings, cohort: Simulation) -> str:
    """A subgroup is set against the true group of most of its members."""
    truth = cohort.effect("treated", "recovered").to_numpy()
    membership = findings.fit.subgroups().membership().to_numpy()
    lines = [f"  {'in percentage points':<30}subjects   truth  estimate   95% interval"]
    for place, (name, size, row) in enumerate(findings.estimates()):
        true = truth[cohort.groups].mean()
        if name.startswith("Subgroup"):
            group = np.bincount(cohort.groups, membership[:, place - 1]).argmax()
            name, true = f"{name} ({GROUPS[group]})", truth[group]
        lines.append(
            f"  {name:<30}{size:>8,}{points(true):>8}{points(row['mean']):>10}"
            f"   {findings.interval(row)}"
        )
    first, second = map(points, in_the_sample(cohort))
    lines.append(
        "A sample strays from the truth by chance. Told the true subgroups and the confounder,\n"
        f"a plain comparison of these patients gives {first} and {second}."
    )
    return "\n".join(lines)


def in_the_sample(cohort: Simulation) -> list[float]:
    """Each true group's difference in recovery, averaged over its smokers and non-smokers."""
    found = []
    for _, rows in cohort.table.groupby(cohort.groups):
        strata = (rows["recovered"] == "yes").groupby(
            [rows["smoker"], rows["treated"]], observed=True
        )
        risks = strata.mean().unstack()
        found.append((risks["yes"] - risks["no"]) @ rows["smoker"].value_counts(normalize=True))
    return found
