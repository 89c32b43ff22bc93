"""How far the data, rather than the prior or an assumption, answer a causal question."""

from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from numpyro_dagmix._model.graphs import descendants, tier_ranks
from numpyro_dagmix._nodes.scales import is_numeric
from numpyro_dagmix._queries import counting
from numpyro_dagmix._queries.counting import cluster_sizes
from numpyro_dagmix._queries.effects.interventions import EffectDraws
from numpyro_dagmix._queries.effects.questions import Question
from numpyro_dagmix._queries.effects.risks import Risks, relevant_columns
from numpyro_dagmix._queries.effects.summaries import on_grid, pool, subjects_mean
from numpyro_dagmix._queries.networks.batches import with_descendants
from numpyro_dagmix._queries.partition import cross_counts
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._words import first_few, keyword

Direction = Literal["fixed", "assumed", "averaged", "excluded"]

# With fewer rows in an arm, a cluster's data say next to nothing about the contrast.
FEWEST_IN_ARM = 5
# Warnings keep to what could change a conclusion: a Dirichlet process always has stray clusters.
NOTABLE_PRIOR_SHARE, NOTABLE_SUBGROUP, NOTABLE_PROBABILITY = 0.3, 0.05, 0.05
NOTABLE_NO_PATH, LIKELY_DESCENDANT = 0.1, 0.3
# Graphs that the data cannot tell apart give either direction a fair share, so this is evidence.
LIKELY_REVERSED = 0.9


def direction(
    posterior: Posterior, treatments: Bool[np.ndarray, " column"], outcome: int
) -> Direction:
    """What the constraints alone say about paths between the treatments and the outcome."""
    rules, source = posterior.rules, np.arange(len(treatments)) == outcome
    before = descendants(rules.required.T, source)
    after = descendants(rules.required, source)
    if not descendants(rules.allowed, treatments & ~after)[outcome]:
        return "excluded"
    reversible = descendants(rules.allowed, source) & treatments & ~before
    return "averaged" if reversible.any() else "fixed"


def descendant_probabilities(
    posterior: Posterior, sources: Bool[np.ndarray, " column"]
) -> Float[np.ndarray, " column"]:
    """The probability that each column descends from `sources`, averaged over subjects."""
    clusters = counting.occupied(posterior)
    sizes = cluster_sizes(posterior)[clusters]
    reached = with_descendants(counting.parent_sets(posterior, clusters), sources) & ~sources
    return sizes @ reached / sizes.sum()


def arms(posterior: Posterior, question: Question) -> Bool[np.ndarray, "arm row"]:
    """The rows that were seen under the first and the last case, with an observed outcome."""
    codes, settings = posterior.table.codes, question.cases[[0, -1]][:, question.treatments]
    matches = (codes[:, question.treatments] == settings[:, None]).all(-1)
    return matches & (codes[:, question.outcome] >= 0)


def prior_shares(
    posterior: Posterior, question: Question, risks: Risks
) -> Float[np.ndarray, "draw slot"]:
    """From 0 where the data decide a cluster's answer to 1 where the prior does."""
    shared = counting.shared_columns(posterior)[:, [question.outcome]]
    seen = [
        np.where(shared, arm.sum(), cross_counts(posterior, None, arm)[..., 0])
        for arm in arms(posterior, question)
    ]
    shares = on_grid(posterior, counting.occupied(posterior), risks.prior_share.max(1))
    return np.where(np.min(seen, axis=0) < FEWEST_IN_ARM, 1.0, np.minimum(shares, 1))


def overlap(draws: EffectDraws, prior_share: Float[np.ndarray, "draw slot"]) -> pd.DataFrame:
    """The table that `Effect.overlap` describes, with a row for each subgroup."""
    membership = draws.subgroups.membership
    treated, control = arms(draws.posterior, draws.question) @ membership
    counts = {"size": membership.sum(0), "treated": treated, "control": control}
    frame = pd.DataFrame(counts).round().astype(int)
    frame["share_treated"] = frame["treated"] / (frame["treated"] + frame["control"])
    frame["prior_share"] = pool(draws.parts, prior_share).sum(1) / draws.held.sum(0)
    return frame.rename_axis("subgroup")


def causal_warnings(
    posterior: Posterior,
    question: Question,
    prior_share: Float[np.ndarray, "draw slot"],
    p_no_path: float,
    by_subgroup: pd.DataFrame | None = None,
) -> list[str]:
    """Where an answer leans on the prior or on an open order of the columns, in sentences.

    `by_subgroup` is the table of `overlap`, from which single subgroups are named.
    """
    causes = question.contrasted if question.contrasted.any() else question.treatments
    sentences = tier_warnings(posterior)
    if (allowed := direction(posterior, causes, question.outcome)) == "excluded":
        return sentences
    if allowed == "averaged":
        sentences += _direction_warnings(posterior, causes, question.outcome)
    sentences += _adjustment_warnings(posterior, question)
    sentences += _number_warnings(posterior, question)
    thin = [] if by_subgroup is None else _thin_subgroups(by_subgroup)
    overall = subjects_mean(posterior, prior_share)
    if not thin and overall > NOTABLE_PRIOR_SHARE:
        sentences.append(
            f"About {overall:.0%} of the average comes from the prior: for many subjects, too few "
            "similar ones were seen under the levels being set."
        )
    return sentences + thin + shrinkage_warnings(posterior, causes, question.outcome, p_no_path)


def _thin_subgroups(by_subgroup: pd.DataFrame) -> list[str]:
    """A sentence for each sizeable subgroup whose effect comes largely from the prior."""
    large = by_subgroup["size"] >= NOTABLE_SUBGROUP * by_subgroup["size"].sum()
    thin = by_subgroup[large & (by_subgroup["prior_share"] > NOTABLE_PRIOR_SHARE)]
    return [
        f"In subgroup {row.Index} ({row.size:,} subjects, {row.treated:,} treated and "
        f"{row.control:,} controls), about {row.prior_share:.0%} of the effect comes from the "
        "prior: too few similar subjects were seen under both treatments."
        for row in thin.itertuples()
    ]


def reversal_warnings(fit: Posterior, question: Question) -> list[str]:
    """A sentence if the fit's own graphs speak against the direction that an effect assumes."""
    source = np.arange(len(question.treatments)) == question.outcome
    reverse = descendant_probabilities(fit, source) * question.treatments
    if reverse.max() < LIKELY_REVERSED:
        return []
    name, treatment = fit.table.names[question.outcome], fit.table.names[reverse.argmax()]
    return [
        f"This answer assumes that {treatment!r} comes before {name!r}. The fit's own graphs have "
        f"the reverse with probability {reverse.max():.0%}. To follow them, pass "
        f"{keyword('optional_edge', True)}."
    ]


def _direction_warnings(
    posterior: Posterior, treatments: Bool[np.ndarray, " column"], outcome: int
) -> list[str]:
    """A sentence if the graphs often let the outcome cause a treatment."""
    source = np.arange(len(treatments)) == outcome
    reverse = descendant_probabilities(posterior, source) * treatments
    if reverse.max() < NOTABLE_PROBABILITY:
        return []
    name, treatment = posterior.table.names[outcome], posterior.table.names[reverse.argmax()]
    tier = tier_ranks(posterior.constraints, posterior.table.names)
    advice = (
        "Their tiers do not settle it while other columns are in no tier."
        if tier[outcome] > tier[reverse.argmax()]
        else (
            f"If {name!r} came later, fit with {keyword('responses', [name], of='Constraints')} or "
            "with tiers."
        )
    )
    return [
        f"The constraints let {name!r} cause {treatment!r}, and it does with probability "
        f"{reverse.max():.0%}. The answer averages over both directions, which the data can "
        f"seldom tell apart. {advice}"
    ]


def refuse_effect_back_in_time(posterior: Posterior, question: Question) -> None:
    """Ask for full tiers if columns in none could carry an effect to an earlier outcome."""
    names, tier = posterior.table.names, tier_ranks(posterior.constraints, posterior.table.names)
    later = question.treatments & (tier > tier[question.outcome])
    if descendants(posterior.rules.allowed, later)[question.outcome]:
        raise ValueError(
            f"The tiers put {_shown(posterior, later)} after {names[question.outcome]!r}, which it "
            "therefore cannot change. Yet the graphs can lead there, "
            f"{_untiered(posterior, later, question.outcome)}"
        )


def tier_warnings(posterior: Posterior) -> list[str]:
    """Paths that lead back in time, through columns that are in no tier."""
    tier = tier_ranks(posterior.constraints, posterior.table.names)
    free = np.isnan(tier)
    for rank in np.unique(tier[~free])[:0:-1] if free.any() else ():
        chances = descendant_probabilities(posterior, tier == rank) * (tier < rank)
        if chances.max() >= NOTABLE_PROBABILITY:
            earlier = int(chances.argmax())
            return [
                f"A path leads back in time, from {_shown(posterior, tier == rank)} to "
                f"{posterior.table.names[earlier]!r}, with probability {chances.max():.0%}, "
                f"{_untiered(posterior, tier == rank, earlier)}"
            ]
    return []


def _shown(posterior: Posterior, columns: Bool[np.ndarray, " column"]) -> str:
    return first_few((repr(posterior.table.names[c]) for c in np.flatnonzero(columns)), 10)


def _untiered(posterior: Posterior, later: Bool[np.ndarray, " column"], earlier: int) -> str:
    """A clause that names the columns in no tier on the paths between these, and the remedy."""
    allowed, tier = (
        posterior.rules.allowed,
        tier_ranks(posterior.constraints, posterior.table.names),
    )
    between = descendants(allowed, later) & descendants(allowed.T, np.arange(len(tier)) == earlier)
    return (
        f"since these columns are in no tier: {_shown(posterior, np.isnan(tier) & between)}. Put "
        "each in a tier, or let ... stand for all other columns in one, and fit again."
    )


def shrinkage_warnings(
    posterior: Posterior, treatments: Bool[np.ndarray, " column"], outcome: int, p_no_path: float
) -> list[str]:
    """A sentence if the graphs often lack a path that a required edge would give them."""
    rules = posterior.rules
    has_room = rules.required[:, outcome].sum() < rules.max_parents
    if p_no_path < NOTABLE_NO_PATH or not (has_room and rules.allowed[treatments, outcome].any()):
        return []
    return [
        f"A subject's graph has no path from the treatment to {posterior.table.names[outcome]!r} "
        f"with probability {p_no_path:.0%}, and the effect is then exactly 0. That shrinks a weak "
        "effect, and its interval can miss it. If the size of the effect is your question, pass "
        f"{keyword('optional_edge', False)}."
    ]


def _adjustment_warnings(posterior: Posterior, question: Question) -> list[str]:
    """A sentence on possible confounders that the graphs take for consequences of the treatment."""
    chances = descendant_probabilities(posterior, question.treatments)
    free = np.array(posterior.rules.allowed[:, question.treatments].any(1))
    free[question.outcome] = False
    if not len(doubtful := np.flatnonzero(free & (chances >= LIKELY_DESCENDANT))):
        return []
    listed = first_few((f"{posterior.table.names[c]!r} ({chances[c]:.0%})" for c in doubtful), 8)
    return [
        "The graphs often take these columns for consequences of the treatment, and then do not "
        f"adjust for them: {listed}. If they came before it, say so with "
        f"{keyword('tiers', of='Constraints')} and fit again."
    ]


def _number_warnings(posterior: Posterior, question: Question) -> list[str]:
    """Sentences on a numeric treatment's values that no row has, or that mediators cannot tell."""
    table, sentences = posterior.table, []
    for place, values in question.values.items():
        name, seen = table.names[place], table.numbers[table.names[place]]
        if min(values) < np.nanmin(seen) or max(values) > np.nanmax(seen):
            sentences.append(
                f"The table has {name!r} from {np.nanmin(seen):g} to {np.nanmax(seen):g} only, so "
                "the answer at a value beyond these is an extrapolation."
            )
        if place in question.within_one_level():
            clusters = counting.occupied(posterior)
            parents = counting.parent_sets(posterior, clusters)[..., place // 32] >> place % 32
            blind = (
                (parents & 1) * ~is_numeric(table) * relevant_columns(posterior, clusters, question)
            )
            chances = np.average(blind, 0, cluster_sizes(posterior)[clusters])
            if (mediators := (chances >= NOTABLE_PROBABILITY) & ~question.treatments).any():
                sentences.append(
                    f"The effect through {_shown(posterior, mediators)} is left out: a categorical "
                    f"column reads {name!r} by its intervals, and both values lie in one. Choose "
                    "values that are further apart."
                )
    return sentences


def covariate_warnings(
    posterior: Posterior, question: Question, given: Bool[np.ndarray, " column"]
) -> list[str]:
    """What is amiss with the columns that are `given` for new subjects."""
    names, later, sentences = posterior.table.names, question.cases[0] >= 0, []
    if unused := " and ".join(repr(names[c]) for c in np.flatnonzero(given & later)):
        sentences.append(
            f"The values of {unused} are not used: a new subject's effect rests on baseline "
            "covariates alone. Drop those columns."
        )
    chances = descendant_probabilities(posterior, question.treatments)
    suspects = np.flatnonzero(given & ~later & (chances >= NOTABLE_PROBABILITY))
    if listed := ", ".join(f"{names[c]!r} ({chances[c]:.0%})" for c in suspects):
        sentences.append(
            "These covariates may be descendants of the treatment, with the probabilities shown: "
            f"{listed}. Leave out any that is measured after treatment; if all come before it, "
            f"say so with {keyword('tiers', of='Constraints')} and fit again."
        )
    return sentences
