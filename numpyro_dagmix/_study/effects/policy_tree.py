"""Policy trees (Athey and Wager 2021): the splits that are tried, the search, and a tree in words.

A tree's reward is the sum of the rewards of the rows that it treats, less a penalty for each split.
A greedy tree, such as scikit-learn's, misses effects that turn on two columns together:
benchmarks/targeting.py compares the two.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from numpyro_dagmix._queries.roles.cells import values_of
from numpyro_dagmix._study.regression.basis import LEVEL, STEP, Basis, Values
from numpyro_dagmix._table.table import Column
from numpyro_dagmix._words import brief, printable

MOST_LEVELS_GROUPED = 5  # a column with more unordered levels sets one against the rest
MOST_MOVED = 0.005  # the share of rows that may change sides when a threshold is rounded
ROWS_AT_ONCE = 4096

Cells = Float[np.ndarray, " row"]
Reward = Float[np.ndarray, " row"]
Sides = Bool[np.ndarray, "row split"]  # whether each row goes left at each split


class Split(NamedTuple):
    """Cells go left if they are at most `threshold`, or if it is None, are among `members`."""

    column: int
    threshold: float | None = None
    members: tuple[float, ...] = ()
    missing_left: bool = False
    has_missing: bool = False  # whether the fitted column has missing cells to learn from

    def goes_left(self, values: Values) -> Bool[np.ndarray, " row"]:
        """Whether each row takes the left branch."""
        cells = values[:, self.column]
        left = np.isin(cells, self.members) if self.threshold is None else cells <= self.threshold
        return np.where(np.isnan(cells), self.missing_left, left)


class Node(NamedTuple):
    split: Split
    left: "Tree"
    right: "Tree"


Tree = Node | bool  # a leaf says whether to treat


def _rounded(threshold: float, known: Cells) -> float:
    """A nearby threshold with few digits, so that the printed rule is the one that is applied."""
    for digits in range(1, 17):
        short = float(f"{threshold:.{digits}g}")
        if np.mean((known <= short) != (known <= threshold)) <= MOST_MOVED:
            return short
    return threshold


def _level_groups(levels: Sequence[float]) -> list[tuple[float, ...]]:
    """One side of each way to part the levels in two, or each level alone if they are many."""
    if len(levels) > MOST_LEVELS_GROUPED:
        return [(level,) for level in levels]
    return [group for size in range(1, len(levels)) for group in combinations(levels[:-1], size)]


def candidate_splits(columns: Sequence[Column], basis: Basis, values: Values) -> list[Split]:
    """Splits at the regression's steps, between groups of levels, and on being missing."""
    found = []
    for place, column in enumerate(columns):
        own, missing = basis.column == place, np.isnan(values[:, place])
        known = values[~missing, place]
        steps = basis.knot[own & (basis.kind == STEP) & np.isfinite(basis.knot)].tolist()
        if column.cuts is not None:
            steps = sorted({_rounded(step, known) for step in steps})
        groups = _level_groups(basis.knot[own & (basis.kind == LEVEL)].tolist())
        splits = [Split(place, threshold=step) for step in steps]
        splits += [Split(place, members=group) for group in groups]
        for split in splits:
            if missing.any():
                found += [split._replace(missing_left=s, has_missing=True) for s in (False, True)]
            else:
                found.append(split._replace(missing_left=split.goes_left(values).mean() >= 0.5))
        if missing.any():
            found.append(Split(place, missing_left=True, has_missing=True))
    return found


def split_sides(splits: Sequence[Split], values: Values) -> Sides:
    """Whether each row goes left at each split."""
    sides = np.empty((len(values), len(splits)), bool)
    for place, split in enumerate(splits):
        sides[:, place] = split.goes_left(values)
    return sides


def _left_of_both(sides: Sides, reward: Reward) -> Float[np.ndarray, "split split"]:
    """For each pair of splits, the reward of the rows that go left at both."""
    sums = np.zeros((sides.shape[1], sides.shape[1]))
    for start in range(0, len(reward), ROWS_AT_ONCE):
        block = sides[start : start + ROWS_AT_ONCE].astype(float)
        sums += (block.T * reward[start : start + ROWS_AT_ONCE]) @ block
    return sums


def _best_below(
    total: Float[np.ndarray, " split"], left: Float[np.ndarray, "split next"], penalty: float
) -> Float[np.ndarray, " split"]:
    """The most that each branch earns, as a leaf or with one more split.

    `total` is the reward of the branch's rows, and `left` of those that the next split sends left.
    """
    divided = np.maximum(left, 0) + np.maximum(total[:, None] - left, 0) - penalty
    return np.maximum(np.maximum(total, 0), divided.max(1, initial=0))


def search(
    splits: Sequence[Split], sides: Sides, reward: Reward, depth: int, penalty: float
) -> Tree:
    """The tree with the most reward, after a positive `penalty` for each split.

    The search is exhaustive to depth 2. A deeper tree takes each split by looking two levels
    ahead, which need not give the best tree.
    """
    total = reward.sum()
    if depth == 0 or not splits:
        return bool(total > 0)
    left = np.einsum("r,rs->s", reward, sides)
    both = _left_of_both(sides, reward) if depth > 1 else np.empty((len(splits), 0))
    right_then_left = left - both if depth > 1 else both
    earned = _best_below(left, both, penalty) + _best_below(total - left, right_then_left, penalty)
    best = int(earned.argmax())
    if earned[best] - penalty <= max(total, 0):
        return bool(total > 0)
    branches = (
        search(splits, sides[rows], reward[rows], depth - 1, penalty)
        for rows in (sides[:, best], ~sides[:, best])
    )
    return Node(splits[best], *branches)


def treats(tree: Tree, values: Values) -> Bool[np.ndarray, " row"]:
    """Whether the tree treats each row."""
    if not isinstance(tree, Node):
        return np.full(len(values), tree)
    left = tree.split.goes_left(values)
    return np.where(left, treats(tree.left, values), treats(tree.right, values))


def splits_met(
    tree: Tree, values: Values, rows: Bool[np.ndarray, " row"]
) -> Iterator[tuple[Split, Bool[np.ndarray, " row"]]]:
    """Each split of the tree, with those of `rows` that reach it."""
    if isinstance(tree, Node):
        left = tree.split.goes_left(values)
        yield tree.split, rows
        yield from splits_met(tree.left, values, rows & left)
        yield from splits_met(tree.right, values, rows & ~left)


def _condition(split: Split, column: Column, left: bool) -> str:
    """One side of a split, in the column's own name and levels."""
    name, takes_missing = printable(column.name), split.has_missing and split.missing_left == left
    if split.threshold is None and not split.members:
        return f"{name} is missing" if left else f"{name} is not missing"
    is_text = any(isinstance(level, str | bool) for level in column.levels)
    is_scale = column.cuts is not None or (len(column.levels) > 2 and not is_text)
    if split.threshold is not None and is_scale:
        number = np.format_float_positional(split.threshold, trim="-")
        words = f"at most {number}" if left else f"over {number}"
    else:
        numbers = values_of(column, np.arange(len(column.levels)), None)
        goes_left = split._replace(column=0).goes_left(numbers[:, None])
        own = [brief(column.levels[k]) for k in np.flatnonzero(goes_left == left)]
        others = [brief(column.levels[k]) for k in np.flatnonzero(goes_left != left)]
        if len(own) > MOST_LEVELS_GROUPED and len(others) == 1:
            return f"{name} is not {others[0]}" + ", or is missing" * takes_missing
        words = " or ".join(own)
    return f"{name} is {words}" + " or missing" * takes_missing


def describe(
    node: Node, columns: Sequence[Column], values: Values, shares: Float[np.ndarray, " row"]
) -> list[str]:
    """A line for each branch, indented by its depth. A leaf gives the sum of its rows' `shares`."""
    lines, goes_left = [], node.split.goes_left(values)
    for left, branch in (True, node.left), (False, node.right):
        rows = goes_left == left
        opening = f"If {_condition(node.split, columns[node.split.column], left)}:"
        if isinstance(branch, Node):
            below = describe(branch, columns, values[rows], shares[rows])
            lines += [opening, *(f"  {line}" for line in below)]
        else:
            action = "treat" if branch else "do not treat"
            lines.append(f"{opening} {action} ({shares[rows].sum():.1%} of subjects)")
    return lines
