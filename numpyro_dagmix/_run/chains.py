"""Running several chains side by side, one a core or as a batch, and collecting their draws."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, UInt32

from numpyro_dagmix._mcmc.mode_jumping import Modes, jump
from numpyro_dagmix._mcmc.plan import ParallelPlan, Plan
from numpyro_dagmix._mcmc.problem import Problem, pad_position, padded_size, unpadded
from numpyro_dagmix._mcmc.state import Chain, empty_tally
from numpyro_dagmix._mcmc.transition import (
    Record,
    device_for,
    runs_batched,
    start_chain,
    transition,
)
from numpyro_dagmix._model.target import JUMP_RATE, RATES, Position, Target
from numpyro_dagmix._run.sharding import over_rows, place, reporting_losses
from numpyro_dagmix._xla import devices
from numpyro_dagmix._xla.loops import loop, put
from numpyro_dagmix._xla.noise import Stream

State = dict[str, np.ndarray]  # each with the chain as its first axis
_CARRIED = ("step", "ready", "tuner")


def to_state(chain: Chain, streams: UInt32[Any, "chain 2"]) -> State:
    """`chain` has a leading axis of chains."""
    fields = {**chain.position._asdict(), **{name: getattr(chain, name) for name in _CARRIED}}
    return {name: np.asarray(value) for name, value in {**fields, "stream": streams}.items()}


def chain_of(state: State, index: int) -> Chain:
    position = Position._make(state[name][index] for name in Position._fields)
    carried: dict[str, Any] = {name: state[name][index] for name in _CARRIED}
    carried |= {"tally": empty_tally(), "log_evidence": np.float32(0)}
    return Chain(position, **carried)


def stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def start_chains(problem: Problem, seed: int, num_chains: int, first: int = 0) -> State:
    """The seed's chains from number `first` on."""
    words = np.random.SeedSequence(seed).generate_state(2 * (first + num_chains))
    streams = words.reshape(-1, 2)[first:]

    def start(turn: int) -> Chain:
        chain = jax.device_get(start_chain(problem, streams[turn], np.int32(first + turn), True))
        sizes = len(problem.target.pattern_of), len(problem.target.missing_cells)
        width = len(problem.target.codes)
        return chain._replace(position=unpadded(chain.position, *sizes, width))

    device = devices.scalar_device()
    chains = devices.map_on(device, start, [0], 1)  # compiles before the other threads start
    chains += devices.map_on(device, start, range(1, num_chains), devices.cores())
    return to_state(stack(chains), streams)


def with_more_slots(problem: Problem, state: State) -> State:
    """Double the slots. The next sweep draws the new ones' DAGs."""
    chains, slots, *graph = state["parents"].shape
    added = (chains, min(slots, problem.most_slots - slots), *graph)
    parents = [state["parents"], np.broadcast_to(problem.target.graphs.required, added)]
    return state | {"parents": np.concatenate(parents, 1), "ready": np.zeros(chains, bool)}


def with_pooled_strength(state: State) -> State:
    """At the end of tuning, since the chains must share one posterior."""
    tuned = state["strength"]
    return state | {"strength": np.full_like(tuned, np.exp(np.log(tuned).mean()))}


ALWAYS_JUMPS = 5000  # rows. A shorter table's sweeps are cheaper, so only some try a jump.


def draws_a_call(num_rows: int) -> int:
    return int(np.clip(2**21 // padded_size(num_rows), 1, 256))


@jax.jit
def _collect(
    stream: Stream,
    target: Target,
    plan: Plan | ParallelPlan,
    chain: Chain,
    count: Array,
    thinning: Array,
) -> tuple[Chain, Record]:
    """`count` draws, at the start of buffers of a fixed length, so that one program serves."""
    step = partial(transition, stream, target, plan, sweeps=thinning)
    length = draws_a_call(len(target.pattern_of))
    shapes = jax.eval_shape(step, chain)[1]
    buffers = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)

    def keep(index: Array, state: tuple[Chain, Record]) -> tuple[Chain, Record]:
        chain, draw = step(state[0])
        return chain, jax.tree.map(lambda all_, one: put(all_, one, index), state[1], draw)

    return loop(count, keep, (chain, buffers))


_collect_batch = jax.jit(jax.vmap(_collect, in_axes=(0, None, None, 0, None, None)))


@cache
def _sharded_collect(mesh: Mesh) -> Any:
    return jax.jit(over_rows(mesh, _collect))


def pooled_stats(sweeps: list[dict[str, Any]]) -> dict[str, Any]:
    """The last sweep's, with the rates and full slots of all. A move not tried has a NaN rate."""
    since = stack(sweeps)
    with np.errstate(invalid="ignore"):
        rates = {
            name: np.nansum(since[name], 0) / np.isfinite(since[name]).sum(0, np.float32)
            for name in (*RATES, JUMP_RATE)
            if name in since
        }
    return sweeps[-1] | rates | {"slots_full": since["slots_full"].max(0)}


def _with_jumps(
    sweep: Callable[[Chain], tuple[Chain, Record]],
    modes: Modes,
    stream: np.ndarray,
    chain: Chain,
    count: int,
    thinning: int,
) -> tuple[Chain, Record]:
    """Come back to the host before every sweep, to try a jump."""
    draws = []
    for _ in range(count):
        stats = []
        for _ in range(thinning):
            rng = np.random.default_rng([*stream, int(chain.step)])
            rate = np.full(1, np.nan, np.float32)
            if rng.random() < len(modes.pattern_of) / ALWAYS_JUMPS:
                position = jump(rng, modes, chain.position)
                rate[0], chain = position is not chain.position, chain._replace(position=position)
            chain, draw = sweep(chain)
            stats.append(draw.stats | {JUMP_RATE: rate})
        # A copy lets go of the whole buffer.
        draws.append(jax.tree.map(np.copy, draw._replace(stats=pooled_stats(stats))))
    return chain, jax.tree.map(lambda *leaves: np.concatenate(leaves), *draws)


def run_chains(
    target: Target,
    plan: Plan | ParallelPlan,
    state: State,
    count: int,
    thinning: int,
    mesh: Mesh | None = None,
    modes: Modes | None = None,
) -> tuple[State, Record]:
    """Take `count` draws in every chain, up to `draws_a_call`. The record is (chain, draw, ...).

    `target` may be padded. The states and the record never are.
    """
    num_chains, device = len(state["stream"]), device_for(plan)
    if runs_batched(plan) and mesh is None and modes is None:
        chains = stack([chain_of(state, index) for index in range(num_chains)])
        given = (state["stream"], target, plan, chains, np.int32(count), np.int32(thinning))
        chains, draws = jax.device_get(_collect_batch(*given))
        return state | to_state(chains, state["stream"]), jax.tree.map(
            lambda all_: all_[:, :count], draws
        )
    collect = _collect if mesh is None else _sharded_collect(mesh)

    def call(stream: np.ndarray, count: int, thinning: int, chain: Chain) -> tuple[Chain, Record]:
        labels, parents, _, _, imputed = chain.position
        sizes = len(labels), len(imputed), parents.shape[1]
        chain = chain._replace(position=pad_position(chain.position, target))
        own = (stream, chain, np.int32(count), np.int32(thinning))
        placed, *rest = own if mesh is None else place(mesh, own)
        with reporting_losses(mesh):
            chain, draws = jax.device_get(collect(placed, target, plan, *rest))
        chain = chain._replace(position=unpadded(chain.position, *sizes))
        return chain, jax.tree.map(lambda buffer: buffer[:count], unpadded(draws, *sizes))

    def run(index: int) -> tuple[Chain, Record]:
        stream, chain = state["stream"][index], chain_of(state, index)
        if modes is None:
            return call(stream, count, thinning, chain)
        return _with_jumps(partial(call, stream, 1, 1), modes, stream, chain, count, thinning)

    # Sharded chains take turns, since every device must meet the collectives in one order.
    threads = min(num_chains, devices.cores()) if mesh is None else 1
    if threads > 1:  # a run of no draws compiles, or each thread would do it
        with jax.default_device(device):
            call(state["stream"][0], 0, thinning, chain_of(state, 0))
    chains, draws = stack(devices.map_on(device, run, range(num_chains), threads))
    return state | to_state(chains, state["stream"]), draws
