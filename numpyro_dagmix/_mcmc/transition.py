"""The one state and the one transition, through which every run and kernel moves."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, Shaped, UInt32

from numpyro_dagmix._mcmc import sweep as collapsed
from numpyro_dagmix._mcmc.labels import RowTerms
from numpyro_dagmix._mcmc.parallel import sweep as parallel
from numpyro_dagmix._mcmc.plan import ParallelPlan, Plan
from numpyro_dagmix._mcmc.shared import sweep as shared
from numpyro_dagmix._mcmc.shared.plan import SharedPlan
from numpyro_dagmix._mcmc.state import Chain, Sharing, empty_tally, summarise
from numpyro_dagmix._model.leaf import Leaf
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla import devices
from numpyro_dagmix._xla.loops import integer, loop
from numpyro_dagmix._xla.noise import Stream, substream

TermState = Any  # a pytree of the term's own choosing


class Term(Protocol):
    """Something that adds to each row's likelihood, by its cluster: an outcome, or a model."""

    def init(self, stream: Stream, labels: Int[Array, " row"]) -> TermState:
        """A state to start from."""

    def step(self, stream: Stream, state: TermState, labels: Int[Array, " row"]) -> TermState:
        """An update that keeps the term's posterior, given the labels."""

    def row_log_likelihood(self, state: TermState, num_rows: int) -> Float[Array, "row slot"]:
        """Each row's log likelihood in each slot, up to a constant of the row's."""

    def grow(self, stream: Stream, state: TermState, added: int) -> TermState:
        """The state with so many more slots, whose parameters are drawn from the prior."""


class Sampler(NamedTuple):
    """What all the chains of a run share: the posterior, and the moves that a sweep makes."""

    target: Target
    plan: Plan | ParallelPlan | SharedPlan
    term: Term | None = None

    @property
    def device(self) -> jax.Device:
        """Where sweeps belong. Ask in the user's thread, since others do not see its choice."""
        parallel = isinstance(self.plan, ParallelPlan)
        return devices.chosen_device() if parallel else devices.scalar_device()

    @property
    def batches_chains(self) -> bool:
        """Whether chains run as one program under vmap, which only pays on an accelerator."""
        return isinstance(self.plan, ParallelPlan) and devices.on_accelerator()


class State(NamedTuple):
    """Everything that one chain carries from sweep to sweep."""

    mixture: Chain
    term: TermState = None


class Record(NamedTuple):
    """One draw, with the slots as the sampler numbers them."""

    labels: Int[Leaf, " row"]
    parents: UInt32[Leaf, "slot child word"]
    imputed: Shaped[Leaf, " missing"]  # codes or, with shared columns, the nodes' values
    stats: dict[str, Leaf]
    term: TermState = None
    sharing: Sharing | None = None


def term_stream(stream: Stream) -> Stream:
    """The part of a chain's noise that is its term's. The mixture has the substreams from -3 up."""
    return substream(stream, -4)


def transition(
    stream: Stream, sampler: Sampler, state: State, sweeps: ArrayLike
) -> tuple[State, Record]:
    """The state so many sweeps on, and its draw. A sweep moves the mixture and then the term."""
    target, plan, term = sampler
    # Under vmap, chains otherwise take turns: a CPU's fused loops cannot be batched.
    advance = _advance if sampler.batches_chains else jax.custom_batching.sequential_vmap(_advance)
    state = state._replace(mixture=state.mixture._replace(tally=empty_tally()))
    if term is None:
        chain, sizes = advance(stream, target, plan, state.mixture, integer(sweeps), None)
        return State(chain), record(target, chain, sizes)

    def sweep(_: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        (chain, own), _ = carry
        row_terms = term.row_log_likelihood(own, len(chain.position.labels))
        chain, sizes = advance(stream, target, plan, chain, integer(1), row_terms)
        own = term.step(substream(term_stream(stream), chain.step), own, chain.position.labels)
        return State(chain, own), sizes

    no_sizes = jnp.zeros(len(state.mixture.position.parents), jnp.int32)
    state, sizes = loop(sweeps, sweep, (state, no_sizes))
    return state, record(target, state.mixture, sizes)._replace(term=state.term)


@jax.jit
def _advance(
    stream: Stream,
    target: Target,
    plan: Plan | ParallelPlan | SharedPlan,
    chain: Chain,
    sweeps: Array,
    row_terms: RowTerms,
) -> tuple[Chain, Int[Array, " slot"]]:
    """Sweeps of the mixture alone, by the plan's sampler. Also gives the slots' sizes."""
    if isinstance(plan, SharedPlan):
        advance = shared.advance if plan.axis is None else shared.run_sweeps  # see `over_rows`
        return advance(stream, target, plan, chain, sweeps, row_terms)
    if isinstance(plan, ParallelPlan):
        return parallel.advance(stream, target, plan, chain, sweeps, row_terms)
    return collapsed.advance(stream, target, plan, chain, sweeps, row_terms)


@jax.jit
def record(target: Target, chain: Chain, sizes: Int[Array, " slot"]) -> Record:
    """The draw of a chain whose slots have these sizes."""
    labels, parents, _, _, imputed = chain.position
    stats = summarise(target, chain, sizes)
    # Every slot in use bars a new cluster, unless there is no row left to open one.
    limited = target.learn_count & (len(parents) < target.num_rows)
    stats["slots_full"] = integer(limited & (stats.pop("most_clusters") == len(parents)))
    compact = jnp.int8 if len(parents) <= 128 else jnp.int16
    if chain.sharing is None:
        imputed = imputed.astype(jnp.int8)
    return Record(labels.astype(compact), parents, imputed, stats, sharing=chain.sharing)
