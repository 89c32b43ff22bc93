"""Simulated trials of the kinds that a plain analysis gets wrong, each with its true effect."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from study_cases import ROWS

import numpyro_dagmix as dm


class Case(NamedTuple):
    table: pd.DataFrame
    truth: float
    question: dict = {}  # what the user says at first, beside the treatment "arm"
    reading: dict = {}

    def answered(self, answer):
        """The case with one more answer among its arguments."""
        place = "reading" if answer.reading else "question"
        return self._replace(**{place: getattr(self, place) | answer.arguments})

    def arguments(self):
        """The table as it is to be read, and the arguments of its study."""
        labels = {"index": self.question["units"]} if "units" in self.question else {}
        table = dm.read_table(self.table, **labels | self.reading) if self.reading else self.table
        return table, {"treatment": "arm", "outcome": "y"} | self.question


def start(seed, rows=ROWS):
    """A generator, the baseline columns with a randomised arm, and who is treated."""
    rng = np.random.default_rng(seed)
    treated = rng.permutation(rows) % 2
    columns = {
        "sex": rng.choice(["F", "M"], rows),
        "stage": rng.choice(["I", "II", "III"], rows),
        "arm": treated,
    }
    return rng, pd.DataFrame(columns), treated


def binary(arms=(0, 1), levels=(0, 1)):
    """The second arm raises the chance of the second level by a quarter."""
    rng, table, treated = start(0)
    event = (rng.random(ROWS) < 0.3 + 0.25 * treated).astype(int)
    return Case(table.assign(arm=np.take(arms, treated), y=np.take(levels, event)), 0.25)


def third_level():
    case = binary(("standard", "drug"))
    return case._replace(
        table=case.table.assign(arm=case.table.arm.mask(case.table.index < 30, "not randomised"))
    )


def gap_code():
    rng, table, treated = start(1)
    score = np.clip(np.round(rng.normal(5 - treated, 1.5)), 0, 9)
    return Case(table.assign(y=np.where(rng.random(ROWS) < 0.02 + 0.06 * treated, 99, score)), -1)


def deaths(outcome="y", levels=(0, 1), **question):
    """The drug halves the hazard, and its arm is followed for longer."""
    rng, table, treated = start(2)
    event, end = rng.exponential(3 + 3 * treated), rng.uniform(0.5, 4 + 6 * treated)
    seen = {"time": np.minimum(event, end).round(2), outcome: np.take(levels, event <= end)}
    return Case(table.assign(**seen), np.exp(-1) - np.exp(-0.5), {"outcome": outcome} | question)


TIMED = {"time": "time", "horizon": 3}


def durations():
    case = deaths(time="time", horizon=pd.Timedelta(days=300))
    return case._replace(table=case.table.assign(time=pd.to_timedelta(100 * case.table.time, "D")))


def second_endpoint():
    case = deaths("OS_STATUS", time="OS_DAYS", horizon=3)
    table, progression = case.table, np.random.default_rng(3).exponential(6, ROWS).round(2)
    table = table.assign(
        PFS_DAYS=np.minimum(table.time, progression),
        PFS_STATUS=table.OS_STATUS | (progression < table.time),
    )
    return case._replace(table=table.rename(columns={"time": "OS_DAYS"}))


def incidence(own, other, time=3):
    """The cumulative incidence of an event under constant hazards."""
    return own / (own + other) * (1 - np.exp(-(own + other) * time))


def competing(levels=("censored", "relapse", "death"), rows=ROWS):
    """The drug leaves the hazard of relapse alone, but keeps its patients alive to have one."""
    rng, table, treated = start(4, rows)
    ends = [
        rng.uniform(0.5, 8, rows),
        rng.exponential(5, rows),
        rng.exponential(1.5 + 18.5 * treated),
    ]
    table = table.assign(time=np.min(ends, 0).round(3), y=np.take(levels, np.argmin(ends, 0)))
    truth = incidence(0.2, 0.05) - incidence(0.2, 1 / 1.5)
    return Case(table, truth, TIMED | {"outcome_level": levels[1]})


def mediated(agreement):
    """The drug acts only through `response`, which agrees with the arm so often."""
    rng, table, treated = start(5)
    response = np.where(rng.random(ROWS) < agreement, treated, 1 - treated)
    cured = rng.random(ROWS) < 0.25 + 0.45 * response
    return Case(table.assign(response=response, y=1 * cured), 0.45 * (2 * agreement - 1))


def practices():
    """Practices that treat more also cure more, and the drug does nothing."""
    rng, table, _ = start(6)
    practice = rng.integers(40, size=ROWS)
    chance = rng.choice([0.2, 0.8], 40)[practice]
    treated, cured = 1 * (rng.random((2, ROWS)) < chance)
    return Case(table.assign(practice=practice + 1, arm=treated, y=cured), 0)


def visits():
    """Forty patients who differ much have 15 rows each, and the drug does nothing."""
    rng, table, _ = start(7, 40)
    table = table.assign(patient_id=np.arange(40), chance=rng.beta(1, 1, 40))
    table = table.loc[table.index.repeat(15)].reset_index(drop=True)
    table["y"] = 1 * (rng.random(ROWS) < table.pop("chance"))
    return Case(table, 0, reading={"index": "patient_id"})


def before_and_after():
    """Each patient has a row from before the first dose, and the drug then adds 1."""
    rng, table, treated = start(8)
    level = rng.normal(size=ROWS)
    rows = [
        table.assign(patient=table.index, visit=visit, y=level + effect + rng.normal(size=ROWS))
        for visit, effect in (("Baseline", 0), ("Week 12", treated))
    ]
    return Case(pd.concat(rows, ignore_index=True), 1, {"units": "patient"})


def frequencies():
    case = binary()
    return case._replace(table=case.table.value_counts(sort=False).reset_index())


def no_overlap():
    """Only the young are ever treated, and the drug helps them alone."""
    rng, table, treated = start(9)
    young = rng.random(ROWS) < 0.5
    age, treated = np.where(young, 30, 60) + rng.integers(15, size=ROWS), treated * young
    cured = rng.random(ROWS) < 0.3 + 0.3 * treated
    return Case(table.assign(age=age, arm=treated, y=1 * cured), 0.3)


# By name: the case, and the arguments of the likeliest answer to each question that it leaves open.
ASKED = {
    "control": (binary(("Standard", "Drug")), [{"control": "Standard"}]),
    "third level": (third_level(), [{"control": "standard"}, {"treated": "drug"}]),
    "gap code": (gap_code(), [{"missing": {"y": [99]}}]),
    "follow-up": (deaths("died"), [{"time": "time"}]),
    "cens": (deaths("cens", (1, 0), **TIMED), [{"outcome_level": 1}]),
    "second endpoint": (second_endpoint(), [{"after": ["PFS_DAYS", "PFS_STATUS"]}]),
    "coded endings": (competing((0, 1, 2)), [{"censored": [0]}]),
    "consequence": (mediated(0.93), [{"after": ["response"]}]),
    "codes": (practices(), [{"categorical": ["practice"]}]),
    "repeats": (visits(), [{"units": "patient_id"}]),
    "early rows": (before_and_after(), [{"rows": {"visit": ["Week 12"]}}]),
    "counts": (frequencies(), [{"counts": "count"}]),
    "overlap": (no_overlap(), [{"among": "treated"}]),
}
PLAIN = {
    "tick boxes": binary(("Unchecked", "Checked"), ("No", "Yes")),
    "placebo": binary(("Placebo", "Active"), ("Not cured", "Cured")),
    "CNSR": deaths("CNSR", (1, 0), **TIMED),
    "durations": durations(),
    "competing": competing(),
}
