"""Whether the best division of the subjects is in doubt, and what to say if it is."""

import numpy as np
from jaxtyping import Int

from numpyro_dagmix._queries.divisions import Division, close_rivals, divisions
from numpyro_dagmix._queries.subgroups import subgroup_draws
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._run.search import chain_groups
from numpyro_dagmix._words import counted, keyword


def groups_of(division: Division) -> Int[np.ndarray, " chosen"]:
    """The group of each of a division's chains."""
    return chain_groups(len(division.whole.draws.labels))[division.chains]


def in_doubt(posterior: Posterior) -> bool:
    """Whether the best of several divisions has a close rival, or was found only once."""
    best, *others = divisions(posterior)
    return bool(others) and (bool(close_rivals(posterior)) or len(set(groups_of(best))) == 1)


def rivals_in_words(posterior: Posterior) -> tuple[str, str]:
    """Of a fit whose best division is in doubt: a clause that says why, and a sentence on it."""

    def described(division: Division) -> str:
        count = subgroup_draws(division.posterior).count
        return "one network with no subgroups" if count == 1 else f"{count} subgroups"

    best, rivals = divisions(posterior)[0], close_rivals(posterior)
    held = f"{len(best.chains)} of the {len(posterior.draws.labels)} chains"
    if not rivals:
        return (
            "the table may support a better division of its subjects, since only one group of "
            f"chains found the best so far ({described(best)}, in {held})",
            f"The results by subgroup are for that one, and a larger {keyword('num_chains')} would "
            "search further.",
        )
    gap = best.evidence.cautious - rivals[0].evidence.cautious
    standing = f"is behind by {gap:.0f} in log evidence"
    if gap < 0:
        standing = f"is ahead by {-gap:.0f} in log evidence, but may only stand in for a few edges"
    return (
        "the table supports several divisions of its subjects, and the evidence cannot tell "
        f"{counted(len(rivals), 'rival')} from the best",
        f"The results by subgroup are for the best ({described(best)}, in {held}), while the "
        f"closest rival ({described(rivals[0])}) {standing}.",
    )
