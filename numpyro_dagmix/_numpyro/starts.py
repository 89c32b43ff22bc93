"""Where a kernel's chains start: at the ends of the search that `dm.fit` makes in its warm-up.

The search compares chains, and a kernel sees one at a time, with a key that may be traced. So the
search is made once for a table, with the default seed of `dm.fit`, and each key picks one of the
chains that ended in the best division. Every draw that `MCMC` keeps comes from exact moves.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from threadpoolctl import threadpool_limits

from numpyro_dagmix._convergence.rivals import in_doubt
from numpyro_dagmix._mcmc.problem import Problem
from numpyro_dagmix._mcmc.start import make_sampler, padded
from numpyro_dagmix._mcmc.state import Chain
from numpyro_dagmix._model.target import on_host
from numpyro_dagmix._numpyro.guards import Origin
from numpyro_dagmix._queries.divisions import divisions
from numpyro_dagmix._queries.evidence import log_evidence
from numpyro_dagmix._queries.subgroups import subgroup_draws
from numpyro_dagmix._run.chains import stack, start_chains
from numpyro_dagmix._run.driver import Judge, Sampling
from numpyro_dagmix._run.posterior import new_posterior
from numpyro_dagmix._run.schedule import make_schedule, preset_for, usual_chains
from numpyro_dagmix._xla import devices

T = TypeVar("T")


class Starts(NamedTuple):
    """Chains whose warm-up is over, as they have tuned and grown all that they will."""

    chains: list[Chain]
    in_doubt: bool  # whether another division of the rows may be as good as theirs

    @property
    def warmup(self) -> int:
        """The sweeps that they have made."""
        return int(self.chains[0].step)

    def pick(self, key: Array, num_slots: int) -> Chain:
        """One of the chains at random, with so many slots."""
        chosen = jax.random.randint(key, (), 0, len(self.chains))
        stacked = stack([_in_slots(chain, num_slots) for chain in self.chains])
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[chosen], stacked)


def searched_starts(problem: Problem) -> Starts:
    """The chains of the search that ended in the subgroups that `dm.fit` would report."""
    # With the default slots, `dm.fit` and the search share a compiled program.
    return _search(Origin(replace(problem, choices=replace(problem.choices, num_slots=None))))


@lru_cache(maxsize=2)  # `MCMC` starts each chain apart, and models are compared on one table
def _search(origin: Origin) -> Starts:
    sampling = _untraced(lambda: _default_run(origin.problem))
    warmup = sampling.schedule.goal  # the first goal is the end of the pilot, and of warm-up
    with threadpool_limits(1):
        while sampling.schedule.sweeps < warmup:
            _untraced(sampling.step)
        pilot = sampling.posterior()
        found = subgroup_draws(pilot)
    # Each subgroup should be one cluster, since a model's parameters make clusters slow to merge.
    departures = (~found.held | found.split).sum(1) + (found.unmatched_shares > 0)
    at_end = found.by_chain(departures)[:, -1]
    closest = divisions(pilot)[0].chains[at_end == at_end.min()]
    return Starts([sampling.chains.state_of(chain).mixture for chain in closest], in_doubt(pilot))


def _default_run(problem: Problem) -> Sampling:
    shape, preset = problem.table.codes.shape, preset_for("answers", problem.shares)
    num_chains = usual_chains(preset, shape)
    schedule = make_schedule(shape, None, None, None, None, preset, num_chains)
    sampler = padded(make_sampler(problem, schedule.num_warmup))
    begun = new_posterior(problem, start_chains(problem, sampler, 0, num_chains), schedule)
    run = replace(begun.run, until="answers", call={"num_warmup": schedule.num_warmup})
    judge = Judge(lambda _: math.inf, log_evidence)  # the search ends before any length is judged
    return Sampling(replace(begun, run=run), judge, None)


def _untraced(work: Callable[[], T]) -> T:
    """Do the work in a thread, which does not see the `pmap` or `jit` that the caller is under."""
    return devices.map_on(devices.chosen_device(), lambda _: work(), [0], 1)[0]


def _in_slots(chain: Chain, num_slots: int) -> Chain:
    """The chain with so many slots. Clusters that find none join the largest."""
    position = chain.position
    sizes = np.bincount(position.labels, minlength=len(position.parents))
    by_size = np.argsort(-sizes, kind="stable")
    ranks = np.argsort(by_size)[position.labels]
    parents = position.parents[by_size.take(np.arange(num_slots), mode="clip")]
    labels = on_host(np.where(ranks < num_slots, ranks, 0))
    return chain._replace(position=position._replace(labels=labels, parents=parents))
