"""The CSV files that the command writes beside its report."""

import csv

import pandas as pd

from numpyro_dagmix._app.findings import EffectFindings, Findings
from numpyro_dagmix._app.plots import profiled
from numpyro_dagmix._app.study_findings import StudyFindings
from numpyro_dagmix._queries.matching import NO_SUBGROUP

EFFECT_NAMES = {"mean": "effect", "median": "effect"}
EFFECT_NAMES |= {name: f"effect_{name}" for name in ("sd", "lower", "upper")}


def _as_text(cell: object) -> object:
    """The cell, with an apostrophe first if a spreadsheet would run it as a formula."""
    risky = isinstance(cell, str) and (
        cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    )
    return f"'{cell}" if risky else cell


def subjects_csv(findings: Findings) -> str:
    """A line for each subject: its label, its likeliest subgroup or "none", and any effect."""
    rows, index = findings.mixture_rows, findings.table.index
    results = pd.DataFrame(findings.subgroups.membership[rows]).add_prefix("p_subgroup_")
    if findings.effect is not None:
        effects = findings.effect.by_subject().reset_index(drop=True).astype(float)
        results = results.join(effects.rename(columns=EFFECT_NAMES))
    study = findings if isinstance(findings, StudyFindings) else None
    for name, found in (study.further_effects() if study else {}).items():
        found = found.drop(columns="p_positive").rename(columns=EFFECT_NAMES).add_prefix(f"{name}_")
        results = results.join(found.reset_index(drop=True))
    # Adding 0 turns a rounded -0.0 into 0.0.
    results = results.round(max(6, findings.decimals + 3)) + 0
    likeliest = pd.Series(findings.subgroups.likeliest[rows], dtype=object)
    results.insert(0, "subgroup", likeliest.where(likeliest != NO_SUBGROUP, "none"))
    if study and study.targeting.rule is not None:
        results["treat"] = study.targeting.rule.assign().to_numpy()
    labels = index.set_names(list(range(index.nlevels))).to_frame(index=False)
    names = ["subject" if name is None else str(name) for name in index.names]
    labels.columns = [_as_text(f"subject_{name}" if name in results else name) for name in names]
    labels = labels.apply(
        lambda cells: cells if cells.dtype.kind in "iufb" else cells.astype(object).map(_as_text)
    )
    return _csv(pd.concat([labels, results], axis=1))


def subgroups_csv(findings: Findings) -> str:
    """The subgroups' summary, with their effects if the command asked a question."""
    frame = findings.fit.subgroups().summary()
    if isinstance(findings, EffectFindings):
        names = EFFECT_NAMES | {"mc_error": "effect_mc_error"}
        frame = frame.join(findings.by_subgroup.rename(columns=names))
    return (frame.round(6) + 0).to_csv(quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def columns_csv(findings: Findings) -> str:
    """Each subgroup's mean of a numeric column, or share of a level, leading columns first."""
    groups, table = findings.fit.subgroups(), findings.fit.table
    means, profiles = groups.means(), groups.profiles()
    parts = (
        means[means["column"].isin(table.scales or ())],
        profiles[profiles["column"].isin(profiled(table))],
    )
    names = ["column", "level", "subgroup", "mean", "sd", "lower", "upper", "overall"]
    frame = pd.concat([part for part in parts if len(part)] or [profiles[:0]]).reindex(
        columns=names
    )
    order = pd.Index(table.names) if findings.differences is None else findings.differences.index
    frame = frame.sort_values("column", key=order.get_indexer, kind="stable")
    if findings.differences is not None:
        frame["p_differs"] = frame["column"].map(findings.differences)
    frame[["column", "level"]] = frame[["column", "level"]].map(_as_text)
    return _csv(frame)


def _csv(frame: pd.DataFrame) -> str:
    text = frame.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    return text if text.isascii() else f"\ufeff{text}"


SHEETS = {"subjects.csv": subjects_csv, "subgroups.csv": subgroups_csv, "columns.csv": columns_csv}
