"""A study's question as the user put it."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass

from numpyro_dagmix._table.table import Level


@dataclass(frozen=True)
class StudyQuestion:
    """The arguments of `dm.estimate_effect` that say what is compared."""

    treatment: str
    outcome: str
    treated: Level | None = None
    control: Level | None = None
    outcome_level: Level | None = None
    after: str | Iterable[str] = ()
    outcome_type: str = "auto"
    time: str | None = None
    horizon: float | datetime.timedelta | None = None
    units: str | None = None
    before: str | Iterable[str] = ()
    censored: Level | Iterable[Level] | None = None
    among: str | None = None
