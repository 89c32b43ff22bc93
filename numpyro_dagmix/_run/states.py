"""The chains between calls: `Chain`'s arrays on the host, under the names that files give them."""

from typing import Any

import jax
import numpy as np
from jaxtyping import UInt32

from numpyro_dagmix._mcmc.padding import unpadded
from numpyro_dagmix._mcmc.problem import Problem
from numpyro_dagmix._mcmc.state import Chain, empty_tally
from numpyro_dagmix._mcmc.transition import start_chain
from numpyro_dagmix._model.target import Position
from numpyro_dagmix._xla import devices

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
        sizes = len(problem.target.pattern_of), len(problem.target.holes)
        return chain._replace(position=unpadded(chain.position, *sizes))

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
