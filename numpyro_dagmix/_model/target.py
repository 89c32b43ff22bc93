"""The posterior to sample, as arrays; a point in it; and the kept draws of a run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Int8, Shaped, UInt32
from numpy.typing import ArrayLike, DTypeLike
from scipy.special import gammaln

from numpyro_dagmix._model.graphs import EdgeRules, pack
from numpyro_dagmix._model.prior import Prior, edge_count_weights

# A pattern is a set of equal, complete rows. This limit bounds the coins of one blocked draw.
MOST_EQUAL_ROWS = 100
# `Target.region` for columns of up to 3 levels, up to 8, and more. Odd multiples of a cache line
# keep the families' counts in different cache sets.
REGIONS = (112, 400, 1040)


def on_host(value: ArrayLike, dtype: DTypeLike = np.int32) -> Array:
    """A NumPy value for a field that compiled code sees as a JAX array. It takes no device."""
    return cast(Array, np.asarray(value, dtype)[()])


class GraphPrior(NamedTuple):
    """Which DAGs are allowed, and their prior weights."""

    levels: Int[Array, " column"]
    allowed: UInt32[Array, "child word"]
    required: UInt32[Array, "child word"]
    max_parents: Int[Array, ""]
    edge_weights: Float[Array, " count"]  # log weight of a DAG by its number of edges
    # Set in a table with padded columns. Without it, the width is a constant of the program.
    real_columns: Int[Array, ""] | None = None

    @property
    def num_columns(self) -> Int[Array, ""] | int:
        """How many columns are the table's. Any others have one level and no edges."""
        return len(self.levels) if self.real_columns is None else self.real_columns


class LogGamma(NamedTuple):
    """log Gamma(count), split so that float32 keeps its differences at any count."""

    whole: Int[Array, " count"]
    fraction: Float[Array, " count"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """A table and its prior. All but `wide` and `region` is traced, so like tables share code."""

    codes: Int8[Array, "column row"]  # -1 is a missing cell
    missing_cells: Int[Array, "missing 2"]  # (row, column); repeated up to a power of two
    pattern_of: Int[Array, " row"]  # numbered from the commonest
    examples: Int[Array, " row"]  # a row for each value of `pattern_of`, then padding
    num_patterns: Int[Array, ""]
    num_rows: Int[Array, ""]  # any beyond these are padding, and have the label -1
    graphs: GraphPrior
    log_gamma: LogGamma
    gamma_prior: Float[Array, " 2"]  # shape and rate for the concentration
    learn_concentration: Bool[Array, ""]
    learn_strength: Bool[Array, ""]
    learn_labels: Bool[Array, ""]
    given_count: Bool[Array, ""]  # the posterior is that given the number of clusters
    # A row's probability can leave float32's range, so work with logs.
    wide: bool = field(metadata={"static": True})
    # Entries set aside for each family's counts; a larger table is hashed.
    region: int = field(metadata={"static": True})

    @property
    def num_columns(self) -> Int[Array, ""] | int:
        return self.graphs.num_columns

    @property
    def learn_count(self) -> Bool[Array, ""]:
        """Whether clusters can open and close."""
        return self.learn_labels & ~self.given_count


class Position(NamedTuple):
    """Labels index a fixed number of slots. An empty slot holds a DAG from the prior."""

    labels: Int[Array, " row"]
    parents: UInt32[Array, "slot child word"]
    concentration: Float[Array, ""]
    strength: Float[Array, ""]
    # The missing cells, row by row: codes or, with shared columns, the nodes' values.
    imputed: Shaped[Array, " missing"]


def make_target(
    codes: Int8[np.ndarray, "row column"],
    levels: tuple[int, ...],
    prior: Prior,
    rules: EdgeRules,
    learn_labels: bool = True,
    given_count: bool = False,
) -> Target:
    """The target for a table's codes, in NumPy arrays and without padding."""
    rows, width = codes.shape
    by_pattern = np.lexsort(codes.T)
    ordered = codes[by_pattern]
    fresh = np.r_[True, (ordered[1:] != ordered[:-1]).any(1)] | (ordered < 0).any(1)
    starts = np.flatnonzero(fresh)
    fresh = (np.arange(rows) - starts[np.cumsum(fresh) - 1]) % MOST_EQUAL_ROWS == 0
    # Blocked draws take as long as the commonest pattern in a chunk, so like goes with like.
    commonest = np.argsort(-np.diff(np.r_[np.flatnonzero(fresh), rows]), kind="stable")
    pattern_of = np.empty(rows, np.int32)
    pattern_of[by_pattern] = np.argsort(commonest)[np.cumsum(fresh) - 1]
    fraction, whole = np.modf(gammaln(np.maximum(np.arange(rows + 1), 1)))
    missing = np.argwhere(codes < 0)
    room = len(missing) and 1 << (len(missing) - 1).bit_length()
    gamma_prior = prior.concentration if isinstance(prior.concentration, tuple) else None
    allowed, required = (on_host(pack(e), np.uint32) for e in (rules.allowed, rules.required))
    weights = on_host(edge_count_weights(prior, width), np.float32)
    return Target(
        codes=on_host(np.ascontiguousarray(codes.T), np.int8),
        missing_cells=on_host(np.resize(missing, (room, 2))),
        pattern_of=on_host(pattern_of),
        examples=on_host(np.resize(by_pattern[fresh][commonest], rows)),
        num_patterns=on_host(fresh.sum()),
        num_rows=on_host(rows),
        graphs=GraphPrior(on_host(levels), allowed, required, on_host(rules.max_parents), weights),
        log_gamma=LogGamma(on_host(whole), on_host(fraction, np.float32)),
        gamma_prior=on_host(gamma_prior or (1, 1), np.float32),
        learn_concentration=on_host(gamma_prior is not None, bool),
        learn_strength=on_host(prior.strength == "learned", bool),
        learn_labels=on_host(learn_labels, bool),
        given_count=on_host(given_count, bool),
        wide=bool(np.log2(levels).sum() > 64),
        region=REGIONS[0 if max(levels) <= 3 else 1 if max(levels) <= 8 else 2],
    )


# Label-invariant summaries of a draw.
TRACES = (
    "num_clusters",
    "largest_share",
    "entropy",  # of the cluster shares, in bits
    "num_edges",  # in a subject's graph, averaged over subjects
    "log_joint",
    "concentration",
    "strength",
)
# Shares of proposals, over the sweeps since the last kept draw; NaN where there was none.
RATES = (
    "accept_graph",
    "accept_split_merge",
    "accept_birth_death",
    "accept_strength",
    "table_cap_rate",
)


class SharedDraws(NamedTuple):
    """What the model with shared columns adds to the draws. The names are those in files."""

    graph: UInt32[np.ndarray, "chain draw child word"]  # every slot's DAG is a part of it
    # A column that does not differ has all its parents in `graph`, and one set of parameters.
    differs: Bool[np.ndarray, "chain draw column"]
    # The missing cells as in `Draws.imputed`, but a numeric one as its score, not its cut level.
    imputed_values: Float[np.ndarray, "chain draw missing"]
    # With the log joint, this estimates the log evidence of the chain's mode.
    hidden_entropy: Float[np.ndarray, "chain draw"]
    # The part of that entropy that corrects for overlapping clusters. As much again may be missing.
    overlap: Float[np.ndarray, "chain draw"]


@dataclass(frozen=True, eq=False)
class Draws:
    """The kept draws of a run. Within a draw, clusters are numbered from the largest down.

    Slots past `num_clusters` are empty and hold DAGs from the prior, such as a new cluster would
    get. At least one is kept, unless the clusters filled every slot of the sampler.
    """

    labels: Int[np.ndarray, "chain draw row"]  # int8, or int16 past 127 slots
    parents: UInt32[np.ndarray, "chain draw slot child word"]  # see graphs.unpack
    imputed: Int[np.ndarray, "chain draw missing"]  # int8, in the order of np.nonzero(codes < 0)
    stats: dict[str, Shaped[np.ndarray, "chain draw"]]  # TRACES and RATES
    shared: SharedDraws | None = None  # None under the paper's model


def join(parts: Sequence[Draws]) -> Draws:
    """One run of draws after another. Added slots repeat a draw's last, which is empty."""
    slots = max(part.parents.shape[2] for part in parts)

    def widen(parents: np.ndarray) -> np.ndarray:
        return parents[:, :, np.minimum(np.arange(slots), parents.shape[2] - 1)]

    def stat(part: Draws, name: str) -> np.ndarray:
        return part.stats.get(name, np.full(part.labels.shape[:2], np.nan, np.float32))

    names = dict.fromkeys(name for part in parts for name in part.stats)
    return Draws(
        np.concatenate([part.labels for part in parts], 1),
        np.concatenate([widen(part.parents) for part in parts], 1),
        np.concatenate([part.imputed for part in parts], 1),
        {name: np.concatenate([stat(part, name) for part in parts], 1) for name in names},
        jax.tree.map(lambda *arrays: np.concatenate(arrays, 1), *(part.shared for part in parts)),
    )


def select(draws: Draws, kept: slice, chains: slice | np.ndarray = slice(None)) -> Draws:
    """The same slice of the draws of some chains, by default of all."""
    chosen = chains, kept
    stats = {name: values[chosen] for name, values in draws.stats.items()}
    shared = jax.tree.map(lambda array: array[chosen], draws.shared)
    return Draws(draws.labels[chosen], draws.parents[chosen], draws.imputed[chosen], stats, shared)
