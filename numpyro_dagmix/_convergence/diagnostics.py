"""What users read of convergence: the verdict, and the figures that it rests on."""

import html
import math
from dataclasses import dataclass, field

import pandas as pd

QUESTIONS = ("predictions", "graphs", "subgroups")
SITE_TRACE = "site:"  # begins the name of a trace of a composed model's own sites


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """Convergence checks of a fit.

    Attributes:
        answers: Under ``until="answers"``, a row for each kind of answer: its largest ``mc_error``,
            the ``allowed`` one, and ``nested_r_hat`` where the groups of chains differ most.
            Otherwise None.
        table: Rank-normalised ``r_hat``, ``ess_bulk`` and ``ess_tail`` of each label-invariant
            trace. A trace that is constant has NaN. Under ``until="answers"`` these and the two
            gaps do not enter the verdict, since short chains differ even when their pool is right.
        similarity_gap: The root mean square difference between one chain's similarity matrix and
            the pooled one, for the furthest chain.
        edge_gap: The largest difference between one chain's subject-averaged probability of an
            edge and the pooled one.
        converged: Whether there are two chains or more, and they pass. Under ``until="answers"``,
            every answer must have a small error and the groups of chains must agree on it, and
            the best of `Fit.divisions` must have no close rival.
            Otherwise every trace that varies must have R-hat <= 1.01 and bulk ESS >= 400, and the
            gaps must be at most 0.05 and 0.15. Those two limits are for four chains, and scale
            with ``sqrt((chains - 1) / 3)``.
        verdict: The same in plain words, with what to try.
        settled: Whether each of "predictions", "graphs" and "subgroups" has passed its own
            checks, and "answers" if the run waited for those. All have in a fit that has converged.
            A study's questions are "effects", "subjects" and "subgroups", and a composed fit adds
            its "sites".
        prediction_gap: How far the furthest half of a chain is from the pooled prediction of a
            cell given the rest of its row. It is measured only in a fit that has not converged.
    """

    table: pd.DataFrame
    similarity_gap: float
    edge_gap: float
    converged: bool
    verdict: str
    settled: dict[str, bool] = field(default_factory=dict)
    prediction_gap: float = math.nan
    answers: pd.DataFrame | None = None

    def _notes(self) -> list[str]:
        gaps = {
            "similarity": self.similarity_gap,
            "edge probabilities": self.edge_gap,
            "predictions": self.prediction_gap,
        }
        measured = [f"{gap:.3f} in {what}" for what, gap in gaps.items() if not math.isnan(gap)]
        bears = measured and self.answers is None
        notes = [f"Gap between chains: {', '.join(measured)}."] if bears else []
        for heading, wanted in ("Settled", True), ("Not settled", False):
            if names := [name for name, settled in self.settled.items() if settled == wanted]:
                notes.append(f"{heading}: {', '.join(names)}.")
        return notes

    def _text_table(self) -> pd.DataFrame:
        """The figures that the verdict rests on."""
        if self.answers is not None:
            return self.answers.map("{:.3f}".format).replace("nan", "-").rename_axis(None)
        formats = {"r_hat": "{:.3f}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}"}
        columns = {name: self.table[name].map(form.format) for name, form in formats.items()}
        return pd.DataFrame(columns).replace("nan", "-").rename_axis(None)

    def __repr__(self) -> str:
        parts = self.verdict, self._text_table().to_string(), "\n".join(self._notes())
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        table = self._text_table().to_html(border=0)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<div><p>{html.escape(self.verdict)}</p>{table}{notes}</div>"
