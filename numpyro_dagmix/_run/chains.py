"""Running several chains side by side, one a core or as a batch, and collecting their draws."""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int, UInt32

from numpyro_dagmix._mcmc.padding import pad_position, padded_size, unpadded
from numpyro_dagmix._mcmc.problem import Problem
from numpyro_dagmix._mcmc.shared.plan import SharedPlan
from numpyro_dagmix._mcmc.start import start
from numpyro_dagmix._mcmc.state import Chain, Sharing, empty_tally
from numpyro_dagmix._mcmc.transition import (
    Record,
    Sampler,
    State,
    Term,
    TermState,
    term_stream,
    transition,
)
from numpyro_dagmix._model.leaf import Leaf
from numpyro_dagmix._model.target import Position, on_host
from numpyro_dagmix._run.search import NUM_GROUPS, start_number
from numpyro_dagmix._run.sharding import over_rows, place, reporting_losses
from numpyro_dagmix._xla import devices
from numpyro_dagmix._xla.compilation import jit_sweeps
from numpyro_dagmix._xla.loops import loop, put
from numpyro_dagmix._xla.noise import Stream, substream

T = TypeVar("T")


class Chains(NamedTuple):
    """The chains of a run on the host. Every array has the chain as its first axis."""

    streams: UInt32[Leaf, "chain 2"]
    state: State

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Leaf], term: TermState = None) -> "Chains":
        """The inverse of `to_arrays`, with the term's state if there is one."""
        count = len(arrays["stream"])
        mixture = Chain(
            Position._make(arrays[name] for name in Position._fields),
            step=arrays["step"],
            ready=arrays["ready"],
            tuner=arrays["tuner"],
            tally=stack([empty_tally()] * count),
            log_evidence=on_host(np.zeros(count), np.float32),
        )
        if "graph" in arrays:
            mixture = mixture._replace(sharing=Sharing._make(arrays[n] for n in Sharing._fields))
        return cls(arrays["stream"], State(mixture, term))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """What the mixture needs to go on, under the names that it has in files."""
        mixture = self.state.mixture
        carried = {"step": mixture.step, "ready": mixture.ready, "tuner": mixture.tuner}
        arrays = mixture.position._asdict() | carried | {"stream": self.streams}
        if mixture.sharing is not None:
            arrays |= mixture.sharing._asdict()
        return {name: np.asarray(array) for name, array in arrays.items()}

    @property
    def num_slots(self) -> int:
        return self.state.mixture.position.parents.shape[1]

    def state_of(self, chain: int) -> State:
        return jax.tree.map(lambda leaf: leaf[chain], self.state)

    def copied_from(self, ancestors: Int[np.ndarray, " chain"]) -> "Chains":
        """Each chain in the state of its ancestor. It keeps its own noise, so copies soon part."""
        return self._replace(state=jax.tree.map(lambda leaf: leaf[ancestors], self.state))


def stack(trees: list[T]) -> T:
    """One tree whose arrays have a new first axis, over these trees."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _with_position(state: State, position: Position) -> State:
    return state._replace(mixture=state.mixture._replace(position=position))


def start_chains(problem: Problem, sampler: Sampler, seed: int, num_chains: int) -> Chains:
    """The seed's chains, with no padding in the mixture."""
    words = np.random.SeedSequence(seed).generate_state(2 * num_chains)
    streams, target = words.reshape(-1, 2), problem.target
    sizes = len(target.pattern_of), len(target.missing_cells), len(target.codes)

    def one(chain: int) -> State:
        turn = np.int32(start_number(chain))
        # With shared columns, a cluster that copies a hub is easy to reach and hard to leave.
        # So each group's second chain starts as one network, for the search to compare.
        undivided = problem.shares and sampler.term is None and chain // NUM_GROUPS == 1
        state = jax.device_get(start(problem, sampler, streams[chain], turn, undivided))
        return _with_position(state, unpadded(state.mixture.position, *sizes))

    device = devices.scalar_device()
    states = devices.map_on(device, one, [0], 1)  # compiles before the other threads start
    states += devices.map_on(device, one, range(1, num_chains), devices.cores())
    return Chains(streams, stack(states))


def with_more_slots(problem: Problem, term: Term | None, chains: Chains) -> Chains:
    """The chains with twice the slots, or the most. The next sweep draws the new ones' DAGs."""
    slots, required = chains.num_slots, problem.target.graphs.required
    added = min(slots, problem.most_slots - slots)

    def grown(stream: Stream, state: State) -> State:
        mixture, own = state
        parents = on_host([*mixture.position.parents, *[required] * added], np.uint32)
        mixture = mixture._replace(position=mixture.position._replace(parents=parents))
        if term is not None:
            own = term.grow(substream(term_stream(stream), -1 - slots), own, added)
        return State(mixture._replace(ready=on_host(False, bool)), own)

    states = [grown(stream, chains.state_of(k)) for k, stream in enumerate(chains.streams)]
    return chains._replace(state=stack(states))


def with_pooled_strength(chains: Chains) -> Chains:
    """The chains at the geometric mean of their tuned strengths, so that they share a posterior."""
    position = chains.state.mixture.position
    pooled = on_host([np.exp(np.log(position.strength).mean())] * len(chains.streams), np.float32)
    return chains._replace(state=_with_position(chains.state, position._replace(strength=pooled)))


def draws_a_call(num_rows: int) -> int:
    """The most draws that one call of `run_chains` can return."""
    return int(np.clip(2**21 // padded_size(num_rows), 1, 256))


def collect(
    stream: Stream, sampler: Sampler, state: State, count: Array, thinning: Array
) -> tuple[State, Record]:
    """The compiled loop: `count` draws, in buffers of a fixed length so that one program serves."""
    step = jax.jit(transition)
    length = draws_a_call(len(sampler.target.pattern_of))
    _, shapes = step.eval_shape(stream, sampler, state, thinning)
    buffers = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)

    def keep(index: Array, carry: tuple[State, Record]) -> tuple[State, Record]:
        state, draws = carry
        state, draw = step(stream, sampler, state, thinning)
        return state, jax.tree.map(lambda all_, one: put(all_, one, index), draws, draw)

    return loop(count, keep, (state, buffers))


_collect = jit_sweeps(collect)
_collect_batch = jax.jit(jax.vmap(collect, in_axes=(0, None, 0, None, None)))


def run_chains(
    sampler: Sampler, chains: Chains, count: int, thinning: int, mesh: Mesh | None = None
) -> tuple[Chains, Record]:
    """Take `count` draws in every chain, up to `draws_a_call`. The record is (chain, draw, ...).

    The sampler's target may be padded. The mixture's states and draws never are.
    """
    if sampler.batches_chains and mesh is None:
        lengths = np.int32(count), np.int32(thinning)
        state, draws = _collect_batch(chains.streams, sampler, chains.state, *lengths)
        state, draws = jax.device_get((state, draws))
        return chains._replace(state=state), jax.tree.map(lambda all_: all_[:, :count], draws)
    shares = isinstance(sampler.plan, SharedPlan)
    program = _collect if mesh is None else over_rows(mesh, collect, shares)

    def call(stream: np.ndarray, count: int, thinning: int, state: State) -> tuple[State, Record]:
        position = state.mixture.position
        sizes = len(position.labels), len(position.imputed), position.parents.shape[1]
        state = _with_position(state, pad_position(position, sampler.target))
        own = stream, state, np.int32(count), np.int32(thinning)
        stream, state, *lengths = own if mesh is None else place(mesh, own)
        with reporting_losses(mesh):
            state, draws = jax.device_get(program(stream, sampler, state, *lengths))
        state = _with_position(state, unpadded(state.mixture.position, *sizes))
        return state, jax.tree.map(lambda buffer: buffer[:count], unpadded(draws, *sizes))

    def run(chain: int) -> tuple[State, Record]:
        return call(chains.streams[chain], count, thinning, chains.state_of(chain))

    # Sharded chains take turns, since every device must meet the collectives in one order.
    threads = min(len(chains.streams), devices.cores()) if mesh is None else 1
    if threads > 1:  # a run of no draws compiles, or each thread would do it
        with jax.default_device(sampler.device):
            call(chains.streams[0], 0, thinning, chains.state_of(0))
    ends = devices.map_on(sampler.device, run, range(len(chains.streams)), threads)
    state, draws = stack(ends)
    return chains._replace(state=state), draws
