"""A study as one netCDF file: its mixture's, with more arrays. docs/saving.md gives the format."""

import os
from typing import Any

import numpy as np

from numpyro_dagmix._effects.study.comparison import Comparison
from numpyro_dagmix._effects.study.covariates import Covariates
from numpyro_dagmix._effects.study.posterior import OutcomeDraws, StudyPosterior
from numpyro_dagmix._io import fit_file
from numpyro_dagmix._model.basis import Basis
from numpyro_dagmix._model.outcome import Parameters, Products
from numpyro_dagmix._summaries.posterior import Posterior


def save(study: StudyPosterior, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    sections = {
        "comparison": vars(study.comparison),
        "covariates": vars(study.covariates),
        "basis": study.covariates.basis._asdict(),
        "draws": study.draws._asdict(),
        "state": study.state._asdict(),
        "products": study.state.products._asdict(),
    }
    arrays = {
        f"{section}_{name}": value
        for section, fields in sections.items()
        for name, value in fields.items()
        if isinstance(value, np.ndarray)
    }
    question = {k: v for k, v in sections["comparison"].items() if not isinstance(v, np.ndarray)}
    part = fit_file.StudyPart({"comparison": question, "notices": study.notices}, arrays)
    fit_file.save(study.mixture, path, overwrite=overwrite, study=part)


def restore(mixture: Posterior, part: fit_file.StudyPart) -> StudyPosterior:
    def section(wanted: str) -> dict[str, Any]:
        named = ((key.partition("_"), array) for key, array in part.arrays.items())
        return {name: array for (found, _, name), array in named if found == wanted}

    question: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in part.description["comparison"].items()
    }
    return StudyPosterior(
        mixture,
        Comparison(**question, **section("comparison")),
        Covariates(basis=Basis(**section("basis")), **section("covariates")),
        OutcomeDraws(**section("draws")),
        Parameters(products=Products(**section("products")), **section("state")),
        tuple(part.description["notices"]),
    )


def load(path: str | os.PathLike[str]) -> StudyPosterior:
    mixture, part = fit_file.load_either(path)
    if part is None:
        raise ValueError(f"checkpoint: {str(path)!r} holds a fit, not a study. Name another file.")
    return restore(mixture, part)
