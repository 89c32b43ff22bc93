"""`dm.estimate_effect`: from a table, a treatment and an outcome to a `Study`."""

import os
from collections.abc import Iterable
from datetime import timedelta
from functools import partial

from numpyro_dagmix._api.sampling import Checkpoint, begin, sample
from numpyro_dagmix._api.study import Study
from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._mcmc.problem import Choices, choose
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._run.schedule import Schedule, make_schedule
from numpyro_dagmix._study.design.asked import StudyQuestion
from numpyro_dagmix._study.design.design import Design, design_with_warnings
from numpyro_dagmix._study.posterior import new_study, study_problem, study_schedule
from numpyro_dagmix._study.regression.term import make_term
from numpyro_dagmix._table.read import TableLike
from numpyro_dagmix._table.table import Level


def estimate_effect(
    table: TableLike,
    treatment: str,
    outcome: str,
    *,
    treated: Level | None = None,
    control: Level | None = None,
    outcome_level: Level | None = None,
    after: str | Iterable[str] = (),
    before: str | Iterable[str] = (),
    outcome_type: str = "auto",
    time: str | None = None,
    horizon: float | timedelta | None = None,
    censored: Level | Iterable[Level] | None = None,
    units: str | None = None,
    among: str | None = None,
    constraints: Constraints | None = None,
    prior: Prior | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    num_chains: int = 4,
    thinning: int | None = None,
    max_sweeps: int | None = None,
    seed: int = 0,
    progress_bar: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    sampler: str = "auto",
) -> Study:
    """Estimate how much a treatment changes an outcome, and for whom.

    Every other column is baseline: it is adjusted for, and may modify the effect. The run goes on
    until the effects have converged, and warns of whatever `Study.checks` finds.

    Args:
        table: Anything that `dm.fit` takes.
        treatment: The column that is set.
        outcome: The column that may change.
        treated: The treatment's level of interest. It is needed if there are several.
        control: The level to compare with. It is needed unless one is plain, as "placebo" is.
        outcome_level: The level whose probability is compared. A binary outcome needs it unless
            one is plain, as 1 and "yes" are. Without it, any other outcome's means are compared.
        after: Columns measured after treatment. They are set aside, and never adjusted for.
        before: Columns that did come before treatment, although they look as if they came after.
        outcome_type: "binary", "ordinal", "numeric" or "count". "auto" takes up to 11 numbers, or
            any levels in a declared order, as ordinal, and more numbers as numeric.
        time: The column of follow-up times, to the event or to censoring. The outcome then says
            whether the event was seen, and `outcome_level` is the event's level. Timedeltas are
            read as days.
        horizon: The time by which risks are compared, in the units of `time`. By default, the
            last at which a fifth of each arm was still followed.
        censored: The outcome's level, or levels, that mark censoring. Any other but the event's is
            a competing event, and cumulative incidences are compared.
        units: The column that says which rows belong together, such as a patient's visits or a
            village's people. The treatment may vary within a unit or not.
        among: Whose average effect leads: that of "all" subjects, the "treated" or the "control"
            arm. By default it is everyone's, unless the arms overlap too little to tell that.
        constraints: As for `dm.fit`; they shape the graphs of the baseline columns. A response,
            or a column in a later tier than the treatment or the outcome, is set aside.
        prior: Of the mixture, as for `dm.fit`. The mixture reads numbers by their levels, so
            ``sharing="auto"`` shares only where there are more than 12 baseline columns.
        num_warmup: Sweeps that each chain discards first; by default from 150 to 300.
        num_samples: Sweeps that each chain makes after that, which fixes the run's length.
        num_chains: They start from different partitions, and share the processor's cores.
        thinning: Keep one sweep in so many. A run of automatic length raises it as it grows.
        max_sweeps: The cap on each chain of a run of automatic length.
        seed: The same seed gives the same draws.
        progress_bar: Whether to show one.
        checkpoint: A file where the run saves itself as it goes, and from which it goes on.
        sampler: Of the mixture: "collapsed" or "parallel". "auto" takes the second only on an
            accelerator, from 50,000 rows.

    Raises:
        AmbiguityError: The answer turns on something that the table cannot tell. The message lists
            each such question, with the argument that answers it.
    """
    choices = choose(prior, constraints, sampler)
    make_schedule((1, 1), num_warmup, num_samples, thinning, max_sweeps)  # an error comes early
    question = StudyQuestion(
        treatment,
        outcome,
        treated,
        control,
        outcome_level,
        after,
        outcome_type,
        time,
        horizon,
        units,
        before,
        censored,
        among,
    )
    return sample_study(
        design_with_warnings(table, question, choices.constraints),
        choices,
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        thinning=thinning,
        max_sweeps=max_sweeps,
        seed=seed,
        progress_bar=progress_bar,
        checkpoint=checkpoint,
    )


def sample_study(
    design: Design,
    choices: Choices,
    *,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    num_chains: int = 4,
    thinning: int | None = None,
    max_sweeps: int | None = None,
    seed: int = 0,
    progress_bar: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Study:
    """The study of a design, run with these arguments of `estimate_effect`."""
    seed, num_chains = whole_number(seed, "seed", 0), whole_number(num_chains, "num_chains", 1)
    lengths = design.baseline.codes.shape, num_warmup, num_samples, thinning, max_sweeps
    schedule, file = study_schedule(*lengths), Checkpoint(checkpoint)
    asked = begin_study(design, file.settle(choices), schedule, seed, num_chains)
    return Study(sample(file.take_up(asked), progress_bar, file))


def begin_study(
    design: Design, choices: Choices, schedule: Schedule, seed: int, num_chains: int
) -> Posterior:
    """A study with no sweep made yet."""
    problem = study_problem(design, choices)
    term = make_term(design, problem.num_slots)
    return begin(problem, schedule, seed, num_chains, term=term, new=partial(new_study, design))
