"""How far the data, rather than the prior or an assumption, answer a causal question."""

from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from numpyro_dagmix._model.graphs import descendants, tier_ranks
from numpyro_dagmix._posterior.effects.interventions import EffectDraws, Risks
from numpyro_dagmix._posterior.effects.questions import Question
from numpyro_dagmix._posterior.effects.summaries import cluster_shares, on_grid, pool, table_shares
from numpyro_dagmix._posterior.networks.batches import with_descendants
from numpyro_dagmix._posterior.summaries import counting
from numpyro_dagmix._posterior.summaries.partition import point_partition
from numpyro_dagmix._posterior.summaries.subgroups import subgroup_draws
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._words import first_few

Direction = Literal["fixed", "averaged", "excluded"]

# With fewer rows in an arm, a cluster's data say next to nothing about the contrast.
FEWEST_IN_ARM = 5
# Warnings keep to what could change a conclusion: a Dirichlet process always has stray clusters.
NOTABLE_PRIOR_SHARE, NOTABLE_CLUSTER, NOTABLE_PROBABILITY = 0.3, 0.05, 0.05
NOTABLE_NO_PATH, LIKELY_DESCENDANT = 0.1, 0.3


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
    sizes = counting.cluster_sizes(posterior)[clusters]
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
    seen = [counting.count_members(posterior, arm) for arm in arms(posterior, question)]
    shares = on_grid(posterior, counting.occupied(posterior), risks.prior_share.max(1))
    return np.where(np.min(seen, axis=0) < FEWEST_IN_ARM, 1.0, np.minimum(shares, 1))


def overlap(
    posterior: Posterior, question: Question, prior_share: Float[np.ndarray, "draw slot"]
) -> pd.DataFrame:
    """The table that `Effect.overlap` describes, with a row for each point cluster."""
    partition = point_partition(posterior)
    size = np.bincount(partition)
    treated, control = (
        np.bincount(partition[arm], minlength=len(size)) for arm in arms(posterior, question)
    )
    frame = pd.DataFrame({"size": size, "treated": treated, "control": control})
    frame["share_treated"] = frame["treated"] / (frame["treated"] + frame["control"])
    frame["prior_share"] = pool(cluster_shares(posterior), prior_share).mean(1)
    return frame.rename_axis("cluster")


def subgroup_overlap(draws: EffectDraws) -> pd.DataFrame:
    """Each subgroup's expected numbers of treated and control subjects, and its prior share."""
    posterior, question, subgroups = (
        draws.posterior,
        draws.question,
        subgroup_draws(draws.posterior),
    )
    treated, control = (arms(posterior, question) @ subgroups.membership).round().astype(int)
    shares = pool(subgroups.parts(), prior_shares(posterior, question, draws.risks))
    prior_share = shares.sum(1) / subgroups.held.sum(0)
    return pd.DataFrame({"treated": treated, "control": control, "prior_share": prior_share})


def causal_warnings(
    posterior: Posterior,
    question: Question,
    prior_share: Float[np.ndarray, "draw slot"],
    p_no_path: float,
    by_cluster: pd.DataFrame | None = None,
) -> list[str]:
    """Where an answer leans on the prior or on an open order of the columns, in sentences.

    `by_cluster` is the table of `overlap`, from which single clusters are named.
    """
    causes = question.contrasted if question.contrasted.any() else question.treatments
    sentences = tier_warnings(posterior, question)
    if (allowed := direction(posterior, causes, question.outcome)) == "excluded":
        return sentences
    if allowed == "averaged":
        sentences += _direction_warnings(posterior, causes, question.outcome)
    thin = [] if by_cluster is None else _thin_clusters(by_cluster)
    overall = pool(table_shares(posterior), prior_share).mean()
    if not thin and overall > NOTABLE_PRIOR_SHARE:
        sentences.append(
            f"About {overall:.0%} of the average comes from the prior: many subjects are in "
            "clusters where too few were seen under the levels being set."
        )
    return sentences + thin + shrinkage_warnings(posterior, causes, question.outcome, p_no_path)


def _thin_clusters(by_cluster: pd.DataFrame) -> list[str]:
    """A sentence for each sizeable cluster whose effect comes largely from the prior."""
    large = by_cluster["size"] >= NOTABLE_CLUSTER * by_cluster["size"].sum()
    thin = by_cluster[large & (by_cluster["prior_share"] > NOTABLE_PRIOR_SHARE)]
    return [
        f"In cluster {row.Index} ({row.size:,} subjects, {row.treated:,} treated and "
        f"{row.control:,} controls), about {row.prior_share:.0%} of the effect comes from the "
        "prior: too few similar subjects were seen under both treatments."
        for row in thin.itertuples()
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
        else f"If {name!r} came later, fit with Constraints(responses=[{name!r}]) or with tiers."
    )
    return [
        f"The constraints let {name!r} cause {treatment!r}, and it does with probability "
        f"{reverse.max():.0%}. The answer averages over both directions, which the data can "
        f"seldom tell apart. {advice}"
    ]


def tier_warnings(posterior: Posterior, question: Question | None = None) -> list[str]:
    """Paths that lead back in time, through columns that are in no tier.

    One from the question's treatment to its outcome is named however seldom it was drawn.
    """
    names, allowed = posterior.table.names, posterior.rules.allowed
    tier = tier_ranks(posterior.constraints, names)
    free, found = np.isnan(tier), []
    for rank in np.unique(tier[~free])[1:] if free.any() else ():
        chances = descendant_probabilities(posterior, tier == rank) * (tier < rank)
        if chances.max() >= NOTABLE_PROBABILITY:
            found.append((tier == rank, int(chances.argmax()), chances.max()))
    if question is not None:
        later = question.treatments & (tier > tier[question.outcome])
        if descendants(allowed, later)[question.outcome]:
            chance = descendant_probabilities(posterior, later)[question.outcome]
            found.append((later, question.outcome, chance))
    if not found:
        return []
    later, earlier, chance = found[-1]
    between = descendants(allowed, later) & descendants(allowed.T, np.arange(len(names)) == earlier)

    def shown(columns: Bool[np.ndarray, " column"]) -> str:
        return first_few((repr(names[c]) for c in np.flatnonzero(columns)), 10)

    return [
        f"A path leads back in time, from {shown(later)} to {names[earlier]!r}, with probability "
        f"{chance:.0%}, since these columns are in no tier: {shown(free & between)}. Put each in "
        "a tier, or let ... stand for all other columns in one, and fit again."
    ]


def shrinkage_warnings(
    posterior: Posterior, treatments: Bool[np.ndarray, " column"], outcome: int, p_no_path: float
) -> list[str]:
    """A sentence if the graphs often lack a path that a required edge would give them."""
    names, direct = posterior.table.names, treatments & posterior.rules.allowed[:, outcome]
    if p_no_path < NOTABLE_NO_PATH or not direct.any():
        return []
    edges = [(names[c], names[outcome]) for c in np.flatnonzero(direct)]
    return [
        f"A subject's graph has no path from the treatment to {names[outcome]!r} with probability "
        f"{p_no_path:.0%}, and the effect is then exactly 0. That shrinks a weak effect, and its "
        "interval can miss it. If the size of the effect is your question, fit with "
        f"Constraints(required={edges})."
    ]


def adjustment_warnings(posterior: Posterior, question: Question) -> list[str]:
    """A sentence on possible confounders that the graphs take for consequences of the treatment."""
    chances = descendant_probabilities(posterior, question.treatments)
    free = np.array(posterior.rules.allowed[:, question.treatments].any(1))
    free[question.outcome] = False
    if not len(doubtful := np.flatnonzero(free & (chances >= LIKELY_DESCENDANT))):
        return []
    listed = first_few((f"{posterior.table.names[c]!r} ({chances[c]:.0%})" for c in doubtful), 8)
    return [
        "The graphs often take these columns for consequences of the treatment, and then do not "
        f"adjust for them: {listed}. If they came before it, say so with Constraints(tiers=...) "
        "and fit again."
    ]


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
            "say so with Constraints(tiers=...) and fit again."
        )
    return sentences
