"""Questions about subgroups and graphs, as methods of a fit."""

from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from numpyro_dagmix._errors import is_number, probability_threshold, suggestion
from numpyro_dagmix._posterior.networks.network import Network
from numpyro_dagmix._posterior.summaries import edges, partition, profiles
from numpyro_dagmix._posterior.summaries.edges import cpdag, estimate_graphs
from numpyro_dagmix._posterior.summaries.partition import (
    check_cluster,
    point_partition,
    pooled_labels,
)
from numpyro_dagmix._posterior.summaries.partition_search import VI, Loss, by_size, pairs, x_log_x
from numpyro_dagmix._posterior.summaries.profiles import labelled, subject_rows
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import require_memory

By = Literal["subject", "cluster", "average"]
Rule = Literal["direction", "adjacency"]
LOSSES = {"vi": x_log_x, "binder": pairs}


class StructureQueries:
    """Part of `Fit`."""

    _posterior: Posterior

    def similarity(self, *, subjects: Any = None) -> xr.DataArray:
        """The probability that two subjects share a cluster, by (subject, other_subject).

        Args:
            subjects: Row labels or a mask, to get only their part of the matrix.
        """
        index, labels = self._posterior.table.index, pooled_labels(self._posterior)
        rows = subject_rows(index, subjects)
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
        if chosen != VI:
            raise ValueError("threshold minimises no loss, so leave loss and split_cost out.")
        probability_threshold(threshold)
        require_memory(
            partition.BYTES_A_PAIR * len(index) ** 2,
            f"a threshold on the similarity of {len(index):,} subjects",
            "Use fit.partition() with no threshold, which suits any size.",
        )
        clusters = partition.threshold_partition(pooled_labels(self._posterior), threshold)
        return labelled(clusters, "cluster", subject=index)

    def certainty(self) -> xr.DataArray:
        """The probability that each subject belongs where `partition` puts it.

        Each draw's clusters are matched one to one with the partition's, for the largest overlap.
        """
        posterior = self._posterior
        values = posterior.remember("certainty", lambda: partition.certainty(posterior))
        return labelled(values.copy(), "certainty", subject=posterior.table.index)

    def credible_ball(self, probability: float = 0.95) -> xr.Dataset:
        """The smallest ball around `partition` that holds this posterior probability.

        Returns:
            ``radius`` and ``expected_vi`` in bits of variation of information, and the
            ``partition``, ``distance`` and ``num_clusters`` of three draws in the ball, by
            ``bound``: the furthest ("horizontal"), and the furthest of those with the fewest
            clusters ("upper") and with the most ("lower").
        """
        if not is_number(probability) or not 0 < probability <= 1:
            raise ValueError(f"probability must be over 0 and at most 1; got {probability!r}.")
        posterior = self._posterior
        distance = partition.distances(posterior)
        radius, bounds = partition.credible_ball(posterior, distance, probability)
        draws = list(bounds.values())
        partitions = np.stack([by_size(draw) for draw in pooled_labels(posterior)[draws]])
        summary = {
            "radius": radius,
            "expected_vi": distance.mean(),
            "partition": labelled(partitions, "", bound=bounds, subject=posterior.table.index),
            "distance": ("bound", distance[draws]),
            "num_clusters": ("bound", partitions.max(1) + 1),
        }
        return xr.Dataset(summary, attrs={"probability": float(probability)})

    def profiles(self) -> pd.DataFrame:
        """Each cluster against the whole table, with a row for each cluster, column and level.

        ``count`` and ``share`` are among the cluster's observed cells, ``pooled`` is the share in
        the whole table, and ``difference`` is the first share less the second.
        """
        return profiles.profiles(self._posterior)

    def edge_probabilities(self, by: By = "subject", *, subjects: Any = None) -> xr.DataArray:
        """The probability of each directed edge, by (subject, parent, child).

        Args:
            by: "cluster" averages over the subjects of each cluster, and "average" over all
                subjects, which leaves (parent, child).
            subjects: Row labels or a mask, to get only those subjects.
        """
        values, axis = self._edges(by, subjects, bytes_a_pair=8)
        return self._labelled_edges(values, "edge_probability", axis)

    def adjacency_probabilities(self, by: By = "subject", *, subjects: Any = None) -> xr.DataArray:
        """The probability of an edge in either direction. Arguments as `edge_probabilities`."""
        values, axis = self._edges(by, subjects, bytes_a_pair=16)
        either = values + values.swapaxes(1, 2)
        return self._labelled_edges(either.clip(0, 1, out=either), "adjacency_probability", axis)

    def graphs(
        self,
        by: By = "cluster",
        *,
        threshold: float = 0.5,
        rule: Rule = "direction",
        subjects: Any = None,
    ) -> xr.DataArray:
        """One DAG for each cluster or subject, as booleans by (cluster, parent, child).

        If the edges form a cycle or exceed the limit on parents, they are added from the most
        probable down, and those that no longer fit are left out, with a warning.

        Args:
            by: As in `edge_probabilities`.
            threshold: Edges with a greater probability are kept.
            rule: "direction" thresholds each directed edge. "adjacency" thresholds the sum of
                the two directions, and takes the likelier one that fits.
            subjects: As in `edge_probabilities`.
        """
        graphs, axis = self._graphs(by, subjects, threshold, rule)
        return self._labelled_edges(graphs, "graph", axis)

    def cpdags(
        self,
        by: By = "cluster",
        *,
        threshold: float = 0.5,
        rule: Rule = "adjacency",
        subjects: Any = None,
    ) -> xr.DataArray:
        """The equivalence class of each DAG of `graphs`, within the constraints.

        An edge is True in both directions if it can point either way in a DAG that implies the
        same independences and obeys the constraints. Arguments as `graphs`.
        """
        graphs, axis = self._graphs(by, subjects, threshold, rule)
        classes: dict[bytes, np.ndarray] = {}
        for graph in graphs:
            if (key := graph.tobytes()) not in classes:
                classes[key] = cpdag(graph, self._posterior.rules.allowed)
            graph[:] = classes[key]
        return self._labelled_edges(graphs, "cpdag", axis)

    def network(
        self, cluster: int = 0, *, threshold: float = 0.5, rule: Rule = "adjacency"
    ) -> Network:
        """One cluster's DAG from `graphs`, with the posterior mean tables given its rows.

        Export it with ``to_networkx()``, ``to_dot()`` or ``to_bif()``.
        """
        probability_threshold(threshold)
        probabilities, _ = self._edges("cluster", None, bytes_a_pair=8)
        check_cluster(cluster, len(probabilities))
        (graph,) = estimate_graphs(self._posterior, probabilities[[cluster]], threshold, rule)
        return profiles.cluster_network(self._posterior, cluster, graph)

    def _edges(self, by: str, subjects: Any, bytes_a_pair: int) -> tuple[np.ndarray, dict]:
        """Probabilities by (graph, parent, child), and the labels of the first axis."""
        posterior = self._posterior
        if not isinstance(by, str) or by not in ("subject", "cluster", "average"):
            raise ValueError(f'by must be "subject", "cluster" or "average"; got {by!r}.')
        if by != "subject" and subjects is not None:
            raise ValueError(f'subjects needs by="subject"; got by={by!r}.')
        if by == "average":
            return edges.edges_on_average(posterior)[None], {}
        if by == "cluster":
            values = edges.edges_by_cluster(posterior).copy()
            return values, {"cluster": range(len(values))}
        rows = subject_rows(posterior.table.index, subjects)
        require_memory(
            bytes_a_pair * len(rows) * len(posterior.table.names) ** 2,
            f"the edges of {len(rows):,} subjects",
            'Use by="cluster" or by="average", or choose some with subjects=...',
        )
        return edges.edges_by_subject(posterior, rows), {"subject": posterior.table.index[rows]}

    def _graphs(
        self, by: str, subjects: Any, threshold: float, rule: str
    ) -> tuple[np.ndarray, dict]:
        probability_threshold(threshold)
        values, axis = self._edges(by, subjects, bytes_a_pair=20)
        return estimate_graphs(self._posterior, values, threshold, rule), axis

    def _labelled_edges(self, values: np.ndarray, name: str, axis: dict) -> xr.DataArray:
        names = self._posterior.table.names
        return labelled(values if axis else values[0], name, **axis, parent=names, child=names)


def _loss(name: Any, split_cost: Any) -> Loss:
    if not isinstance(name, str) or name not in LOSSES:
        raise ValueError(f"loss: there is no loss {name!r}. {suggestion(name, LOSSES)}")
    if not is_number(split_cost) or not 0 < split_cost < 2:
        raise ValueError(f"split_cost must be over 0 and under 2; got {split_cost!r}.")
    return Loss(LOSSES[name], float(split_cost))
