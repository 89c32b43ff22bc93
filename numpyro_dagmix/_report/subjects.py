"""The spreadsheets of subjects and of subgroups."""

import csv

import pandas as pd

from numpyro_dagmix._report.findings import Findings
from numpyro_dagmix._report.study_findings import StudyFindings

EFFECT_NAMES = {
    "mean": "effect",
    "median": "effect",
    "sd": "effect_sd",
    "lower": "effect_lower",
    "upper": "effect_upper",
}


def as_text(cell: object) -> object:
    """An apostrophe keeps a spreadsheet from running a cell as a formula."""
    risky = isinstance(cell, str) and (
        cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    )
    return f"'{cell}" if risky else cell


def subjects_csv(findings: Findings | StudyFindings) -> str:
    fit, effect = findings.fit, findings.effect
    results = pd.DataFrame({"cluster": fit.partition().values, "certainty": fit.certainty().values})
    if effect is not None:
        effects = effect.by_subject().reset_index(drop=True).astype(float)
        results = results.join(effects.rename(columns=EFFECT_NAMES))
    membership = fit.subgroups().membership().to_numpy()
    results["subgroup"] = membership.argmax(1)
    results = results.join(pd.DataFrame(membership).add_prefix("p_subgroup_"))
    labels = fit.table.index.set_names(list(range(fit.table.index.nlevels))).to_frame(index=False)
    names = ["subject" if name is None else str(name) for name in fit.table.index.names]
    labels.columns = [as_text(f"subject_{name}" if name in results else name) for name in names]
    labels = labels.apply(
        lambda cells: cells if cells.dtype.kind in "iufb" else cells.astype(object).map(as_text)
    )
    # Adding 0 turns a rounded -0.0 into 0.0.
    digits = 6 if isinstance(findings, Findings) else max(6, findings.decimals + 3)
    frame = pd.concat([labels, results.round(digits) + 0], axis=1)
    text = frame.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    return text if text.isascii() else f"\ufeff{text}"


def subgroups_csv(findings: Findings) -> str:
    """The subgroups' summary, with their effects if the command asked a question."""
    frame = findings.subgroups.summary
    if findings.effect is not None:
        effects = findings.effect.by_subgroup()
        frame = frame.join(effects.rename(columns=EFFECT_NAMES | {"mc_error": "effect_mc_error"}))
    return (frame.round(6) + 0).to_csv(quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
