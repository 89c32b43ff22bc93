"""Programs that are lowered ahead of time, so that they can hold float64 inside float32 ones."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir

T = TypeVar("T")


def _call(*arrays: jax.Array, exported: jax.export.Exported) -> list[jax.Array]:
    return exported.call(*arrays)


# A program in which JAX sees an exported call commits its results to their device. NumPyro feeds
# each step's results to the next, which would then be compiled again. A primitive hides the call.
_hidden_call = Primitive("in_double_precision")
_hidden_call.multiple_results = True
_hidden_call.def_impl(_call)
_hidden_call.def_abstract_eval(
    lambda *_, exported: [jax.core.ShapedArray(out.shape, out.dtype) for out in exported.out_avals]
)
mlir.register_lowering(_hidden_call, mlir.lower_fun(_call, multiple_results=True))


def in_double_precision(function: Callable[..., T]) -> Callable[..., T]:
    """A function of float32 arrays that may use float64 inside, whatever its caller's precision.

    JAX reads that setting again when it batches or lowers, so both are done here, under it.
    """

    @jax.custom_batching.custom_vmap
    def precise(*arguments: object) -> T:
        platforms = sorted({"cpu", jax.export.default_export_platform()})
        with jax.enable_x64(), jax.default_matmul_precision("highest"):
            structure, exported = _lowered(function, arguments, platforms)
        results = _hidden_call.bind(*jax.tree.leaves(arguments), exported=exported)
        return jax.tree.map(results.__getitem__, structure)

    @precise.def_vmap
    def batched(_: int, in_batched: list[object], *arguments: object) -> tuple[T, T]:
        axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(in_batched))
        result = in_double_precision(jax.vmap(function, axes))(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return precise


def _lowered(
    function: Callable[..., T], arguments: tuple[object, ...], platforms: list[str]
) -> tuple[T, jax.export.Exported]:
    """The function's result with each array replaced by its place, and its form on flat arrays."""
    (given, tree), structures = jax.tree.flatten(arguments), []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        results, structure = jax.tree.flatten(function(*jax.tree.unflatten(tree, leaves)))
        structures.append(jax.tree.unflatten(structure, range(len(results))))
        return results

    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in given]
    exported = jax.export.export(jax.jit(flat), platforms=platforms)(*shapes)
    return structures[0], exported
