"""Graphs as arrays, what the user knows about them, and the edge masks that follow."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import compress
from typing import NamedTuple, TypeGuard

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from numpyro_dagmix._errors import column_position, whole_number
from numpyro_dagmix._words import keyword

# Part of the model: no column's table (its levels times its parents') is larger.
MAX_TABLE_CELLS = 2**16
OTHERS = "..."  # in a tier, it stands for all the columns that no tier names

Names = Hashable | Iterable[Hashable]  # one column's name or several, each taken as text


def pack(
    adjacency: Bool[np.ndarray, "*batch parent child"],
) -> UInt32[np.ndarray, "*batch child word"]:
    """Each child's parents as a set of bits, with parent p at bit p % 32 of word p // 32."""
    by_child = np.swapaxes(adjacency, -1, -2)
    padding = [(0, 0)] * (by_child.ndim - 1) + [(0, -by_child.shape[-1] % 32)]
    packed = np.packbits(np.pad(by_child, padding), axis=-1, bitorder="little")
    return np.ascontiguousarray(packed).view("<u4")


def unpack(
    parents: UInt32[np.ndarray, "*batch child word"],
) -> Bool[np.ndarray, "*batch parent child"]:
    """Adjacency matrices from the sets of bits that `pack` makes."""
    raw = np.ascontiguousarray(parents, "<u4").view(np.uint8)
    by_child = np.unpackbits(raw, axis=-1, count=parents.shape[-2], bitorder="little")
    return np.swapaxes(by_child, -1, -2).view(bool)


def descendants(
    adjacency: Bool[np.ndarray, "*batch parent child"], sources: Bool[np.ndarray, "*#batch column"]
) -> Bool[np.ndarray, "*batch column"]:
    """Columns reached from `sources` by one or more edges. Swap the axes for ancestors."""
    reached = np.zeros(adjacency.shape[:-1], bool)
    while True:
        further = (adjacency & (reached | sources)[..., None]).any(-2)
        if (further == reached).all():
            return reached
        reached = further


def list_edges(parents: UInt32[np.ndarray, "*batch word"]) -> Int[np.ndarray, "2 edge"]:
    """Each edge's parent set, numbered through all of them, and its parent, in that order."""
    places = np.flatnonzero(parents)
    words = parents.ravel()[places].astype("<u4", copy=False)
    found = np.flatnonzero(np.unpackbits(words.view(np.uint8), bitorder="little").view(bool))
    return np.array(np.divmod(32 * places[found >> 5] + (found & 31), 32 * parents.shape[-1]))


def find_cycle(parents: Mapping[str, Iterable[str]]) -> str | None:
    """A directed cycle written as in "'a' -> 'b' -> 'a'", or None if the graph has none."""
    try:
        TopologicalSorter(parents).prepare()
    except CycleError as error:
        return " -> ".join(map(repr, error.args[1]))
    return None


@dataclass(frozen=True, kw_only=True, init=False)
class Constraints:
    """Restrictions, by column name, that every cluster's graph obeys in every draw.

    Args:
        responses: Columns with no outgoing edges.
        exogenous: Columns with no incoming edges, not even from each other, such as randomised
            treatments. Background columns that may cause each other belong in a first tier.
        tiers: Lists of columns in time order: no edge goes from a later list to an earlier one.
            ``...`` stands for all other columns, as in ``[..., ["drug"], ["cured"]]``.
            Without it they are free, so a path may lead back in time through them.
        forbidden: ``(parent, child)`` edges that never appear.
        required: ``(parent, child)`` edges that always appear.
        max_parents: The most parents of any column. 0 gives a latent class model with no DAG.
    """

    responses: Sequence[str] = ()
    exogenous: Sequence[str] = ()
    tiers: Sequence[Sequence[str]] = ()
    forbidden: Sequence[tuple[str, str]] = ()
    required: Sequence[tuple[str, str]] = ()
    max_parents: int | None = None

    def __init__(
        self,
        *,
        responses: Names = (),
        exogenous: Names = (),
        tiers: Iterable[Names] | None = (),
        forbidden: Iterable[Iterable[Hashable]] | None = (),
        required: Iterable[Iterable[Hashable]] | None = (),
        max_parents: int | None = None,
    ) -> None:
        vars(self).update(  # past the frozen __setattr__
            responses=_names(responses),
            exogenous=_names(exogenous),
            tiers=_tiers(tiers),
            forbidden=_edges(forbidden, "forbidden"),
            required=_edges(required, "required"),
            max_parents=None
            if max_parents is None
            else whole_number(max_parents, "max_parents", 0),
        )


def _is_list(value: object) -> TypeGuard[Iterable[object]]:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _items(value: object) -> list[object]:
    return list(value) if _is_list(value) else [] if value is None else [value]


def _names(value: object) -> tuple[str, ...]:
    return tuple(OTHERS if name is ... else str(name) for name in _items(value))


def _lists(value: object, argument: str, example: str) -> tuple[tuple[str, ...], ...]:
    """Lists of names as tuples of text. `example` shows the form in the error."""
    if not all(map(_is_list, items := _items(value))):
        raise ValueError(f"{argument} must be a list such as {example}; got {value!r}.")
    return tuple(map(_names, items))


def _tiers(value: object) -> tuple[tuple[str, ...], ...]:
    if _is_list(value):
        value = [tier if _is_list(tier) or _names(tier) != (OTHERS,) else [...] for tier in value]
    tiers = _lists(value, "tiers", '[["age"], ["drug", "dose"]]')
    tiered = [name for tier in tiers for name in dict.fromkeys(tier)]
    for name in tiered:
        if tiered.count(name) > 1:
            raise ValueError(f"tiers: {name!r} is in two tiers. Keep it in one.")
    return tiers


def _edges(value: object, argument: str) -> tuple[tuple[str, ...], ...]:
    edges = _lists(value, argument, '[("parent", "child")]')
    for edge in edges:
        if len(edge) != 2 or edge[0] == edge[1]:
            raise ValueError(f"{argument}: {edge!r} is not a (parent, child) pair of two columns.")
    return edges


class EdgeRules(NamedTuple):
    """`Constraints` as masks over the columns of one table."""

    allowed: Bool[np.ndarray, "parent child"]
    required: Bool[np.ndarray, "parent child"]
    max_parents: int


def tier_ranks(constraints: Constraints, names: Sequence[str]) -> Float[np.ndarray, " column"]:
    """Each column's place in time, or NaN if it is in no tier."""
    ranks = {name: rank for rank, tier in enumerate(constraints.tiers) for name in tier}
    others = np.nan if OTHERS in names else ranks.pop(OTHERS, np.nan)
    tier = np.full(len(names), others, float)
    for name, rank in ranks.items():
        tier[column_position(name, names, "tiers")] = rank
    return tier


def edge_rules(constraints: Constraints, names: Sequence[str], levels: Sequence[int]) -> EdgeRules:
    """Turn constraints into masks, refusing unknown names and contradictions."""
    width = len(names)

    def mask(chosen: Iterable[str], argument: str) -> Bool[np.ndarray, " column"]:
        return np.isin(np.arange(width), [column_position(c, names, argument) for c in chosen])

    def edge_mask(argument: str) -> Bool[np.ndarray, "parent child"]:
        edges = np.zeros((width, width), bool)
        for edge in getattr(constraints, argument):
            edges[tuple(column_position(name, names, argument) for name in edge)] = True
        return edges

    exogenous = mask(constraints.exogenous, "exogenous")
    tier = tier_ranks(constraints, names)
    constant = np.asarray(levels) < 2
    bans = {
        "responses": np.outer(mask(constraints.responses, "responses"), np.ones(width, bool)),
        "exogenous": np.outer(np.ones(width, bool), exogenous),
        "tiers": tier[:, None] > tier,
        "forbidden": edge_mask("forbidden"),
        "a column that has one level": constant[:, None] | constant,
    }
    required = edge_mask("required")
    for reason, banned in bans.items():
        for parent, child in np.argwhere(banned & required):
            raise ValueError(
                f"The required edge {names[parent]!r} -> {names[child]!r} is ruled out by "
                f"{reason}. Remove one of the two."
            )
    most = width - 1 if constraints.max_parents is None else min(constraints.max_parents, width - 1)
    _check_required(required, names, levels, most)
    allowed = ~np.any([*bans.values(), np.eye(width, dtype=bool), required.T], axis=0)
    return EdgeRules(allowed & (most > 0), required, most)


def _check_required(
    required: Bool[np.ndarray, "parent child"],
    names: Sequence[str],
    levels: Sequence[int],
    max_parents: int,
) -> None:
    """Refuse required edges that no graph of the model can hold."""
    if cycle := find_cycle({name: compress(names, required[:, c]) for c, name in enumerate(names)}):
        raise ValueError(f"The required edges form the cycle {cycle}. Remove one of them.")
    for child, name in enumerate(names):
        parents = np.flatnonzero(required[:, child])
        if len(parents) > max_parents:
            raise ValueError(
                f"{name!r} has {len(parents)} required parents, but max_parents={max_parents}. "
                f"Raise {keyword('max_parents')} or require fewer edges."
            )
        if math.prod(int(levels[node]) for node in [child, *parents]) > MAX_TABLE_CELLS:
            raise ValueError(
                f"The required parents of {name!r} give it a table of over {MAX_TABLE_CELLS:,} "
                "cells. Require fewer edges, or merge levels."
            )
