"""Drawing a tallied family's parameters in each group, and the rows' densities under them."""

from functools import partial

import jax
from jaxtyping import Array, Float, Int

from numpyro_dagmix._mcmc.shared.families import (
    Buffers,
    Family,
    cells_at_once,
    coarsening,
    family_prior,
    read_chunk,
    zeroed,
)
from numpyro_dagmix._mcmc.shared.plan import Entries
from numpyro_dagmix._mcmc.shared.portions import CHUNK, Portion
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._nodes.node import Node
from numpyro_dagmix._xla.loops import (
    at,
    bump,
    chunks,
    loop,
    put,
    window,
)
from numpyro_dagmix._xla.noise import Stream, substream


@partial(jax.jit, static_argnames="node")
def draw_parameters(
    stream: Stream | None,
    node: Node,
    buffers: Buffers,
    target: Target,
    family: Family,
    count: Int[Array, ""],
    kept: Int[Array, " group"],
    strength: Array,
) -> Buffers:
    """Parameters for each tallied group and each configuration of all the family's parents.

    Configurations that a group's subset does not tell apart get the same parameters. With no
    stream, the parameters are at their posterior's centre.
    """
    size, at_once = family.strides(family.whole)[1], cells_at_once(node)

    def draw_group(group: Array, buffers: Buffers) -> Buffers:
        subset = at(kept, group)
        prior, coarsen = (
            family_prior(target, family, subset, strength),
            coarsening(buffers, family, subset),
        )

        def project(configuration: Array, projected: Array) -> Array:
            total = at(buffers.totals, group * size + configuration)
            return bump(projected, total, coarsen(configuration))

        def draw(chunk: Array, drawn: Array) -> Array:
            noise = None if stream is None else substream(stream, group, chunk)
            totals = window(projected, (at_once, node.statistic_size), chunk * at_once)
            return put(drawn, node.draw(noise, totals, prior), chunk * at_once)

        def spread(configuration: Array, parameters: Array) -> Array:
            return put(parameters, at(drawn, coarsen(configuration)), group * size + configuration)

        projected = loop(size, project, zeroed(buffers.projected, 0, prior.configurations))
        drawn = loop(chunks(prior.configurations, at_once), draw, buffers.drawn)
        parameters = loop(size, spread, buffers.parameters)
        return buffers._replace(projected=projected, drawn=drawn, parameters=parameters)

    return loop(count, draw_group, buffers)


@partial(jax.jit, static_argnames="node")
def add_log_densities(
    node: Node,
    buffers: Buffers,
    portion: Portion,
    cells: Entries,
    family: Family,
    count: Int[Array, ""],
    fits: Float[Array, "group row"],
) -> Float[Array, "group row"]:
    """`fits` with the child's log density in each of the portion's rows, under each group."""
    size = family.strides(family.whole)[1]

    def add_group(group: Array, fits: Array) -> Array:
        def add_chunk(start: Array, fits: Array) -> Array:
            places = group * size + window(buffers.configurations, (CHUNK,), start)
            found = node.log_density(buffers.parameters, read_chunk(cells, family, start, places))
            return put(fits, window(fits, (1, CHUNK), group, start) + found, group, start)

        return portion.for_each(add_chunk, fits)

    return loop(count, add_group, fits)
