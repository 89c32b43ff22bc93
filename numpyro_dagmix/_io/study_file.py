"""A study as one netCDF file: its mixture's, with more arrays. docs/saving.md gives the format."""

import os
from typing import Any

import numpy as np

from numpyro_dagmix._effects.comparison import Comparison
from numpyro_dagmix._effects.covariates import Covariates
from numpyro_dagmix._effects.posterior import OutcomeDraws, StudyPosterior
from numpyro_dagmix._model.basis import Basis
from numpyro_dagmix._model.outcome import Parameters, Products
from numpyro_dagmix._posterior import storage
from numpyro_dagmix._posterior.base import Posterior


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
    part = storage.StudyPart({"comparison": question, "notices": study.notices}, arrays)
    storage.save(study.mixture, path, overwrite=overwrite, study=part)


def restore(mixture: Posterior, part: storage.StudyPart) -> StudyPosterior:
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
    mixture, part = storage.load_either(path)
    if part is None:
        raise ValueError(f"checkpoint: {str(path)!r} holds a fit, not a study. Name another file.")
    return restore(mixture, part)
