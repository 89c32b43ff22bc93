"""The methods of a fit that concern its partition and its clusters' graphs."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Literal, SupportsIndex

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float, Int

from numpyro_dagmix._errors import is_number, probability_threshold, suggestion
from numpyro_dagmix._queries import edges, partition
from numpyro_dagmix._queries.counting import mean_network
from numpyro_dagmix._queries.edges import Rule
from numpyro_dagmix._queries.networks.network import Network
from numpyro_dagmix._queries.partition import point_partition, pooled_labels, x_log_x
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import flat, labelled, require_memory

if TYPE_CHECKING:
    import xarray as xr

By = Literal["subject", "cluster", "average"]
Subjects = Hashable | Iterable[object]  # a row label, several, a mask, or None for all rows
FirstAxis = dict[str, Iterable[Hashable]]  # its name and labels, or nothing for one graph
LOSSES = {"vi": x_log_x, "binder": partition.pairs}
SAME_DISTANCE = 1e-10  # bits: partitions that differ by less are equal but for rounding


class StructureQueries:
    """The part of `Fit` that summarises the draws of the partition and the graphs."""

    _posterior: Posterior

    def similarity(self, *, subjects: Subjects = None) -> xr.DataArray:
        """The probability that two subjects share a cluster, by (subject, other_subject).

        Args:
            subjects: Row labels or a mask, to get only their part of the matrix.
        """
        index, labels = self._posterior.table.index, pooled_labels(self._posterior)
        rows = _subject_rows(index, subjects)
        require_memory(
            partition.BYTES_A_PAIR * len(rows) ** 2,
            f"the similarity of {len(rows):,} subjects",
            "Choose some with fit.similarity(subjects=...), or use fit.partition() and "
            "fit.certainty(), which suit any size.",
        )
        matrix = partition.similarity(labels if subjects is None else labels[:, rows])
        return labelled(matrix, "similarity", subject=index[rows], other_subject=index[rows])

    def partition(
        self,
        *,
        loss: Literal["vi", "binder"] = "vi",
        split_cost: float = 1.0,
        threshold: float | None = None,
    ) -> xr.DataArray:
        """Each subject's cluster in one summary partition. Cluster 0 is the largest.

        By default it is the best partition that a search finds under the posterior expected
        variation of information. Every summary by cluster refers to that one.

        Args:
            loss: "vi", or "binder" for Binder's loss, which counts the pairs of subjects that are
                wrongly together or apart.
            split_cost: The cost of parting subjects who belong together, between 0 and 2. Joining
                those who do not costs ``2 - split_cost``. A lower one gives more clusters.
            threshold: Instead, join subjects whose similarity is over this value, and so also
                those that a chain of such pairs links.
        """
        index, chosen = self._posterior.table.index, _loss(loss, split_cost)
        if threshold is None:
            clusters = point_partition(self._posterior, chosen)
            return labelled(clusters.copy(), "cluster", subject=index)
        if chosen != partition.VI:
            raise ValueError("threshold minimises no loss, so leave loss and split_cost out.")
        probability_threshold(threshold)
        require_memory(
            partition.BYTES_A_PAIR * len(index) ** 2,
            f"a threshold on the similarity of {len(index):,} subjects",
            "Use fit.partition() with no threshold, which suits any size.",
        )
        linked = partition.similarity(pooled_labels(self._posterior)) > threshold
        _, clusters = scipy.sparse.csgraph.connected_components(scipy.sparse.csr_array(linked))
        return labelled(partition.by_size(clusters), "cluster", subject=index)

    def certainty(self) -> xr.DataArray:
        """The probability that each subject belongs where `partition` puts it.

        Each draw's clusters are matched one to one with the partition's, for the largest overlap.
        """
        posterior = self._posterior
        values = certainties(posterior)
        return labelled(values.copy(), "certainty", subject=posterior.table.index)

    def credible_ball(self, probability: float = 0.95) -> xr.Dataset:
        """The smallest ball around `partition` that holds this posterior probability.

        Args:
            probability: The share of the draws that lie in Wade and Ghahramani's credible ball.

        Returns:
            ``radius`` and ``expected_vi`` in bits of variation of information, and the
            ``partition``, ``distance`` and ``num_clusters`` of three draws in the ball, by
            ``bound``: the furthest ("horizontal"), and the furthest of those with the fewest
            clusters ("upper") and with the most ("lower").
        """
        import xarray as xr

        if not is_number(probability) or not 0 < probability <= 1:
            raise ValueError(f"probability must be over 0 and at most 1; got {probability!r}.")
        index, labels = self._posterior.table.index, pooled_labels(self._posterior)
        overlap = partition.cluster_overlap(self._posterior)
        margins = x_log_x(overlap.sum(1)).sum(1) + x_log_x(overlap.sum(2)).sum(1)
        distance = (margins - 2 * x_log_x(overlap).sum((1, 2))) / len(index)
        distance[distance < SAME_DISTANCE] = 0
        radius = np.sort(distance)[max(1, math.ceil(round(probability * len(labels), 9))) - 1]
        inside, counts = distance <= radius + SAME_DISTANCE, overlap.any(2).sum(1)
        bounds = {
            "horizontal": inside,
            "upper": inside & (counts == counts[inside].min()),
            "lower": inside & (counts == counts[inside].max()),
        }
        draws = [np.where(among, distance, -1).argmax() for among in bounds.values()]
        partitions = np.stack([partition.by_size(draw) for draw in labels[draws]])
        summary = {
            "radius": radius,
            "expected_vi": distance.mean(),
            "partition": labelled(partitions, "", bound=bounds, subject=index),
            "distance": ("bound", distance[draws]),
            "num_clusters": ("bound", partitions.max(1) + 1),
        }
        return xr.Dataset(summary, attrs={"probability": float(probability)})

    def profiles(self) -> pd.DataFrame:
        """Each cluster against the whole table, with a row for each cluster, column and level.

        ``count`` and ``share`` are among the cluster's observed cells, ``pooled`` is the share in
        the whole table, and ``difference`` is the first share less the second.
        """
        clusters, table = point_partition(self._posterior), self._posterior.table
        num_clusters, frames = int(clusters.max()) + 1, []
        for column, codes in zip(table.columns, table.codes.T, strict=True):
            width = len(column.levels) + 1  # the first place takes missing cells
            counts = np.bincount(clusters * width + 1 + codes, minlength=num_clusters * width)
            counts = counts.reshape(num_clusters, width)[:, 1:]
            with np.errstate(invalid="ignore"):
                shares, pooled = counts / counts.sum(1, keepdims=True), counts.sum(0) / counts.sum()
            cells = {
                "cluster": np.repeat(np.arange(num_clusters), width - 1),
                "column": column.name,
                "level": pd.Series(column.levels * num_clusters, dtype=object),
                "count": counts.ravel(),
                "share": shares.ravel(),
                "pooled": np.tile(pooled, num_clusters),
                "difference": (shares - pooled).ravel(),
            }
            frames.append(pd.DataFrame(cells))
        return pd.concat(frames).sort_values("cluster", kind="stable", ignore_index=True)

    def edge_probabilities(self, by: By = "subject", *, subjects: Subjects = None) -> xr.DataArray:
        """The probability of each directed edge, by (subject, parent, child).

        Args:
            by: "subject"; "cluster" for the average over each cluster of `partition`; or "average"
                for that over all subjects, which leaves (parent, child).
            subjects: With ``by="subject"``, row labels or a mask, to get only those subjects.
        """
        values, axis = self._edges(by, subjects, bytes_a_pair=8)
        return self._labelled_edges(values, "edge_probability", axis)

    def adjacency_probabilities(
        self, by: By = "subject", *, subjects: Subjects = None
    ) -> xr.DataArray:
        """The probability of an edge in either direction, by (subject, parent, child).

        Args:
            by: "subject"; "cluster" for the average over each cluster of `partition`; or "average"
                for that over all subjects, which leaves (parent, child).
            subjects: With ``by="subject"``, row labels or a mask, to get only those subjects.
        """
        values, axis = self._edges(by, subjects, bytes_a_pair=16)
        either = values + values.swapaxes(1, 2)
        return self._labelled_edges(either.clip(0, 1, out=either), "adjacency_probability", axis)

    def graphs(
        self,
        by: By = "cluster",
        *,
        threshold: float = 0.5,
        rule: Rule = "direction",
        subjects: Subjects = None,
    ) -> xr.DataArray:
        """One DAG for each cluster or subject, as booleans by (cluster, parent, child).

        If the edges form a cycle or exceed the limit on parents, they are added from the most
        probable down, and those that no longer fit are left out, with a warning.

        Args:
            by: A graph for each "cluster" of `partition`, each "subject", or one on "average".
            threshold: Edges with a greater probability are kept.
            rule: "direction" thresholds each directed edge. "adjacency" thresholds the sum of
                the two directions, and takes the likelier one that fits.
            subjects: With ``by="subject"``, row labels or a mask, to get only those subjects.
        """
        graphs, axis = self._graphs(by, subjects, threshold, rule)
        return self._labelled_edges(graphs, "graph", axis)

    def cpdags(
        self,
        by: By = "cluster",
        *,
        threshold: float = 0.5,
        rule: Rule = "adjacency",
        subjects: Subjects = None,
    ) -> xr.DataArray:
        """The equivalence class of each DAG of `graphs`, within the constraints.

        An edge is True in both directions if it can point either way in a DAG that implies the
        same independences and obeys the constraints.

        Args:
            by: A graph for each "cluster" of `partition`, each "subject", or one on "average".
            threshold: Edges with a greater probability are kept.
            rule: "direction" thresholds each directed edge. "adjacency" thresholds the sum of
                the two directions, and takes the likelier one that fits.
            subjects: With ``by="subject"``, row labels or a mask, to get only those subjects.
        """
        graphs, axis = self._graphs(by, subjects, threshold, rule)
        classes: dict[bytes, np.ndarray] = {}
        for graph in graphs:
            if (key := graph.tobytes()) not in classes:
                classes[key] = edges.cpdag(graph, self._posterior.rules.allowed)
            graph[:] = classes[key]
        return self._labelled_edges(graphs, "cpdag", axis)

    def network(
        self, cluster: SupportsIndex = 0, *, threshold: float = 0.5, rule: Rule = "adjacency"
    ) -> Network:
        """One cluster's DAG from `graphs`, with the posterior mean parameters given its rows.

        Export it with ``to_networkx()``, ``to_dot()`` or ``to_bif()``.

        Args:
            cluster: Its number in `partition`.
            threshold: Edges with a greater probability are kept.
            rule: "direction" thresholds each directed edge. "adjacency" thresholds the sum of
                the two directions, and takes the likelier one that fits.
        """
        probability_threshold(threshold)
        posterior, probabilities = self._posterior, edges.edges_by_cluster(self._posterior)
        number = partition.check_cluster(cluster, len(probabilities))
        (graph,) = edges.estimate_graphs(posterior, probabilities[[number]], threshold, rule)
        members = point_partition(posterior) == number
        draws = np.arange(len(pooled_labels(posterior)))
        return mean_network(posterior, graph, members.astype(float), draws, lambda _: members)

    def _edges(
        self, by: str, subjects: Subjects, bytes_a_pair: int
    ) -> tuple[np.ndarray, FirstAxis]:
        """Probabilities by (graph, parent, child), and the labels of the first axis."""
        posterior = self._posterior
        if not isinstance(by, str) or by not in ("subject", "cluster", "average"):
            raise ValueError(f'by must be "subject", "cluster" or "average"; got {by!r}.')
        if by != "subject" and subjects is not None:
            raise ValueError(f'subjects needs by="subject"; got by={by!r}.')
        if by == "average":
            parents = flat(posterior.draws.parents)
            return edges.average_edges(pooled_labels(posterior), parents)[None], {}
        if by == "cluster":
            values = edges.edges_by_cluster(posterior).copy()
            return values, {"cluster": range(len(values))}
        rows = _subject_rows(posterior.table.index, subjects)
        require_memory(
            bytes_a_pair * len(rows) * len(posterior.table.names) ** 2,
            f"the edges of {len(rows):,} subjects",
            'Use by="cluster" or by="average", or choose some with subjects=...',
        )
        return edges.edges_by_subject(posterior, rows), {"subject": posterior.table.index[rows]}

    def _graphs(
        self, by: str, subjects: Subjects, threshold: float, rule: str
    ) -> tuple[np.ndarray, FirstAxis]:
        probability_threshold(threshold)
        values, axis = self._edges(by, subjects, bytes_a_pair=20)
        return edges.estimate_graphs(self._posterior, values, threshold, rule), axis

    def _labelled_edges(self, values: np.ndarray, name: str, axis: FirstAxis) -> xr.DataArray:
        names = self._posterior.table.names
        return labelled(values if axis else values[0], name, **axis, parent=names, child=names)


def _loss(name: str, split_cost: float) -> partition.Loss:
    if not isinstance(name, str) or name not in LOSSES:
        raise ValueError(f"loss: there is no loss {name!r}. {suggestion(name, LOSSES)}")
    if not is_number(split_cost) or not 0 < split_cost < 2:
        raise ValueError(f"split_cost must be over 0 and under 2; got {split_cost!r}.")
    return partition.Loss(LOSSES[name], float(split_cost))


def certainties(posterior: Posterior) -> Float[np.ndarray, " row"]:
    """The share of draws that put a row in its point cluster, after matching one to one."""
    labels, clusters = pooled_labels(posterior), point_partition(posterior)
    agreed = np.zeros(len(clusters), np.int32)
    for draw, overlap in zip(labels, partition.cluster_overlap(posterior), strict=True):
        slots, matches = scipy.optimize.linear_sum_assignment(overlap, maximize=True)
        slot_of = np.full(overlap.shape[1], -1, np.int16)
        slot_of[matches] = slots
        agreed += slot_of.take(clusters) == draw
    return agreed / len(labels)


def _subject_rows(index: pd.Index, subjects: Subjects) -> Int[np.ndarray, " subject"]:
    """Positions of the rows chosen by label or by a mask. None chooses all."""
    import xarray as xr

    if subjects is None:
        return np.arange(len(index))
    if isinstance(subjects, slice):
        raise ValueError("subjects takes row labels, not a slice. Pass fit.table.index[a:b].")
    if isinstance(subjects, xr.DataArray):
        subjects = subjects.values.tolist()
    one_tuple = isinstance(subjects, tuple) and subjects in index.tolist()
    if one_tuple or not (isinstance(subjects, Iterable) and pd.api.types.is_list_like(subjects)):
        subjects = [subjects]
    wanted = pd.Index(subjects if isinstance(subjects, pd.Index) else list(subjects))
    if not len(wanted):
        raise ValueError("subjects is empty. Give row labels, or leave it out for all rows.")
    if wanted.dtype == bool and (index.dtype != bool or len(wanted) == len(index)):
        if len(wanted) != len(index) or not wanted.any():
            raise ValueError(
                f"subjects: a mask needs one value for each of the {len(index):,} rows, and at "
                f"least one True; got {len(wanted):,} values."
            )
        return np.flatnonzero(wanted)
    labels, wanted = index.to_flat_index(), wanted.to_flat_index()
    rows = labels.get_indexer_for(wanted)
    if (rows < 0).any():
        unknown = wanted[~wanted.isin(labels)].tolist() or wanted.tolist()
        raise ValueError(
            f"subjects: there is no row labelled {unknown[0]!r}. Use labels from "
            f"fit.table.index, such as {labels[:1].tolist()[0]!r}."
        )
    return rows
