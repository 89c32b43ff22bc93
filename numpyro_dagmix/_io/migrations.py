"""The formats of saved files, and all that turns an older one's contents into today's.

| Fit | Study | What the version added |
|---|---|---|
| 2 | | Survey weights |
| 3 | 2 | The numbers of cut columns; times to events, counts and units |
| 4 | 3 | `num_subgroups`; competing events; exogenous columns have no parents at all |
| 5 | 4 | Shared and numeric columns; a term's parts as one tree |

A field that a file lacks takes its default, and a chain's state may hold names that no move reads.
"""

import re
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import NamedTuple

from numpyro_dagmix._files import Json
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._study.outcomes.kinds import KINDS
from numpyro_dagmix._study.outcomes.survival import Survival
from numpyro_dagmix._study.posterior import StudyPosterior


class Format(NamedTuple):
    """How one kind of posterior is saved."""

    noun: str
    version: int
    with_term: type[StudyPosterior] | None = None  # which saves and restores its own parts

    @property
    def name(self) -> str:
        return f"numpyro_dagmix.{self.noun}"


FIT, STUDY = Format("fit", 5), Format("study", 4, StudyPosterior)
FORMATS = {each.name: each for each in (FIT, STUDY)}
# Notices in older files could name subjects, which a report must not. The group is what stays.
NAMED_SUBJECTS = (
    r"(missing in [\d,]+ rows?) \(.*?\)(?=, whose outcomes|: [\d,]+ of the|\. They are kept)",
    r"^(Some rows share a label in index= \(--index\)): .*?(?=\. Each row is)",
)


def format_of(posterior: Posterior) -> Format:
    return STUDY if isinstance(posterior, StudyPosterior) else FIT


def upgraded(saved: Json, kind: Format, version: int) -> Json:
    """A file's contents in today's layout."""
    if version == kind.version:
        return saved
    saved["prior"]["sharing"] = False
    for table in filter(None, (saved, saved.get("baseline"))):
        table["coding"]["notices"] = _without_subjects(table["coding"]["notices"])
        table.setdefault("numbers", {})
    if kind is STUDY:
        saved["settings"]["with_term"] = True
        saved["term"] = _study_parts(saved)
    return saved


def completed(posterior: Posterior, saved: Json, version: int) -> Posterior:
    """The posterior of an upgraded file, with what only the whole posterior can put right."""
    if version < (3 if format_of(posterior) is STUDY else 4):
        constraints = _with_older_exogenous(posterior.constraints, posterior.table.names)
        posterior = replace(posterior, constraints=constraints)
    if (last_sweep := saved["settings"].get("last_sweep")) is not None:
        # Up to format 3, a run of fixed length could check its warm-up too. Those draws go.
        schedule = posterior.run.schedule
        schedule = replace(schedule, num_warmup=schedule.goal, goal=last_sweep, pilot=False)
        posterior = posterior.select(slice(0)).with_schedule(schedule)
    if isinstance(posterior, StudyPosterior):
        asked = posterior.comparison
        if isinstance(asked, Survival) and asked.hazards is None:
            hazards = asked.prepared(posterior.covariates.rows(asked)).hazards
            posterior = replace(posterior, comparison=replace(asked, hazards=hazards))
    return posterior


def _study_parts(saved: Json) -> Json:
    """`StudyPosterior.to_saved`, from arrays that were listed as "section_field"."""
    plain, parts = saved["study"], dict[str, Json]()
    for key, array in saved["study_arrays"].items():
        section, _, name = key.partition("_")
        parts.setdefault(section, {})[name] = array
    # Every kind of outcome once had the fields of all.
    question = plain["comparison"] | parts["comparison"]
    own = ["outcome_type", *(each.name for each in fields(KINDS[question["outcome_type"]]))]
    notices = _without_subjects(plain["notices"])
    return {
        "comparison": {name: question[name] for name in own if name in question},
        "covariates": parts["covariates"] | {"basis": parts["basis"]},
        "notices": notices,
        "notice_kinds": plain.get("notice_kinds", ["other"] * len(notices)),
        "draws": parts["draws"],
        "state": parts["state"] | {"products": parts["products"]},
        "all_rows": saved.get("baseline"),
        "feedback": bool(saved["settings"].get("feedback")),
        "products": bool(saved["settings"].get("products")),
    }


def _without_subjects(notices: list[str]) -> list[str]:
    for pattern in NAMED_SUBJECTS:
        notices = [re.sub(pattern, r"\1", notice, flags=re.DOTALL) for notice in notices]
    return notices


def _with_older_exogenous(constraints: Constraints, names: Sequence[str]) -> Constraints:
    """The same graphs in today's terms. Exogenous columns could once be each other's parents."""
    exogenous = [name for name in names if name in constraints.exogenous]
    if len(exogenous) < 2:
        return constraints
    banned = [(parent, child) for child in exogenous for parent in names if parent not in exogenous]
    return replace(constraints, exogenous=(), forbidden=[*constraints.forbidden, *banned])
