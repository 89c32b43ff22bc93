"""One categorical DAG with its conditional tables."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

import networkx as nx
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from numpyro_dagmix._errors import column_position, suggestion, warn


def _quoted(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + escaped.replace("\n", "\\n").replace("\r", "\\r").replace("\0", "\\0") + '"'


def dot(parents: Mapping[str, Sequence[str]]) -> str:
    lines = ["digraph network {"]
    # Graphviz reads HTML entities in labels, quoted or not.
    lines += [
        f"  {_quoted(name)} [label={_quoted(name.replace('&', '&amp;'))}];" for name in parents
    ]
    lines += [f"  {_quoted(p)} -> {_quoted(child)};" for child in parents for p in parents[child]]
    return "\n".join([*lines, "}", ""])


def _bif_name(name: str) -> str:
    word = re.sub(r"[^\w.-]", "_", name)
    # pgmpy takes these keywords for the start of a table wherever a number could follow.
    return re.sub(r"(table|default)(?=[\deE.-])", r"\1_", word)


def _bif_level(level: str, alone: bool) -> str:
    word = re.sub(r'[,;{}()|"\\]|/(?=[/*])|[^\S ]|[\x00-\x1f]|^ | $', "_", level)
    # With no comma in the list, spaces separate levels.
    return word.replace(" ", "_") if alone else word


def _distinct(originals: Sequence[str], words: Sequence[str], fold_case: bool) -> list[str]:
    """Number the words that clash. Those that were not changed have the first claim."""
    taken, result = set(), list(words)
    for i in sorted(range(len(words)), key=lambda i: words[i] != originals[i]):
        copy = 1
        while not result[i] or (key := result[i].lower() if fold_case else result[i]) in taken:
            copy += 1
            result[i] = f"{words[i]}_{copy}"
        taken.add(key)
    return result


def bif(
    levels: Mapping[str, Sequence[Any]],
    parents: Mapping[str, Sequence[str]],
    tables: Mapping[str, np.ndarray],
) -> str:
    words = _distinct(list(levels), [_bif_name(name) for name in levels], fold_case=True)
    names, states = dict(zip(levels, words, strict=True)), {}
    lines, changes = ["network dagmix {", "}"], []
    for name, values in levels.items():
        texts = [str(value) for value in values]
        safe = [_bif_level(text, alone=len(texts) == 1) for text in texts]
        states[name] = _distinct(texts, safe, fold_case=False)
        lines += [
            f"variable {names[name]} {{",
            f"  type discrete [ {len(texts)} ] {{ {', '.join(states[name])} }};",
        ]
        keys = ["name", *(f"level_{i}" for i in range(len(texts)))]
        for key, old, new in zip(keys, [name, *texts], [names[name], *states[name]], strict=True):
            if old != new:
                lines.append(f"  property {key} = {quote(old, safe='')};")
                changes.append(f"{old!r} as {new!r}")
        lines.append("}")
    for name, table in tables.items():
        given = ", ".join(names[parent] for parent in parents[name])
        lines.append(f"probability ( {names[name]}{' | ' if given else ''}{given} ) {{")
        for setting in np.ndindex(table.shape[:-1]):
            row = ", ".join(states[p][i] for p, i in zip(parents[name], setting, strict=True))
            numbers = ", ".join(map(repr, table[setting].tolist()))
            lines.append(f"  ({row}) {numbers};" if given else f"  table {numbers};")
        lines.append("}")
    if changes:
        warn(
            f"BIF cannot hold some names, so it writes {', '.join(changes[:5])}"
            f"{' and more' if len(changes) > 5 else ''}. Each variable's properties keep the "
            "originals, percent-encoded."
        )
    return "\n".join([*lines, ""])


# The largest intermediate table of an exact effect.
MOST_FACTOR_CELLS = 2**26
Factor = tuple[tuple[str, ...], np.ndarray]


class Network:
    """A Bayesian network over categorical columns.

    Args:
        levels: Each column's levels, by column name.
        parents: Each column's parents. Columns left out have none.
        tables: Each column's conditional probabilities: one axis for each parent, in the order
            given, and a last axis, which sums to 1, for the column itself.
    """

    def __init__(
        self,
        levels: Mapping[str, Sequence[Any]],
        parents: Mapping[str, Sequence[str]],
        tables: Mapping[str, ArrayLike],
    ) -> None:
        self.levels = {str(name): tuple(values) for name, values in levels.items()}
        if not self.levels:
            raise ValueError("levels is empty: a network needs at least one column.")
        for name, values in self.levels.items():
            if not values or len(set(values)) < len(values):
                raise ValueError(f"levels: {name!r} needs distinct levels; got {values!r}.")
        self.parents: dict[str, tuple[str, ...]] = dict.fromkeys(self.levels, ())
        for name, given in parents.items():
            listed = [given] if isinstance(given, str) else given
            family = [self._column(member, "parents") for member in [name, *listed]]
            if len(set(family)) < len(family):
                raise ValueError(f"parents: a column appears twice in the family of {name!r}.")
            self.parents[family[0]] = tuple(family[1:])
        for cycle in nx.simple_cycles(self._graph()):
            path = " -> ".join(map(repr, [*cycle, cycle[0]]))
            raise ValueError(f"parents: the edges form the cycle {path}. Remove one of them.")
        named = {self._column(name, "tables"): table for name, table in tables.items()}
        self.tables = {name: self._checked_table(name, named.get(name)) for name in self.levels}

    def __repr__(self) -> str:
        return f"<Network: {len(self.levels)} columns, {self._graph().number_of_edges()} edges>"

    def effect(
        self,
        treatment: str,
        outcome: str,
        *,
        treated: Any = None,
        control: Any = None,
        outcome_level: Any = None,
    ) -> float:
        """The exact change in the probability of an outcome level when the treatment is set.

        Args:
            treatment: The column that is set.
            outcome: The column that responds.
            treated: The treatment's level of interest; by default its last, or its first if
                `control` is the last.
            control: The level to compare with; by default its first, or its last if `treated` is
                the first.
            outcome_level: By default the outcome's last level.
        """
        treatment, outcome = self._column(treatment, "treatment"), self._column(outcome, "outcome")
        high, low, level = effect_levels(
            self.levels, treatment, outcome, treated, control, outcome_level
        )
        graph = self._graph()
        graph.remove_edges_from(list(graph.in_edges(treatment)))
        causes = nx.ancestors(graph, outcome)
        if treatment not in causes:
            return 0.0
        hidden = [name for name in self.levels if name in causes - {treatment}]
        factors = [((*self.parents[name], name), self.tables[name]) for name in [*hidden, outcome]]
        response = self._sum_out(factors, hidden, (treatment, outcome))
        return float(response[high, level] - response[low, level])

    def to_networkx(self) -> nx.DiGraph:
        """The graph. Each node has the attributes ``levels``, ``parents`` and ``table``."""
        graph = self._graph()
        for name, node in graph.nodes.items():
            node.update(
                levels=self.levels[name], parents=self.parents[name], table=self.tables[name].copy()
            )
        return graph

    def to_dot(self) -> str:
        """The graph as text in Graphviz's DOT language."""
        return dot(self.parents)

    def to_bif(self) -> str:
        """The graph and tables as text in the Bayesian Interchange Format.

        BIF cannot quote, so names and levels that it cannot hold are changed, with a warning.
        """
        return bif(self.levels, self.parents, self.tables)

    def _column(self, name: object, argument: str) -> str:
        names = list(self.levels)
        return names[column_position(name, names, argument)]

    def _graph(self) -> nx.DiGraph:
        graph = nx.DiGraph()
        graph.add_nodes_from(self.levels)
        graph.add_edges_from((p, child) for child in self.parents for p in self.parents[child])
        return graph

    def _checked_table(self, name: str, given: Any) -> Float[np.ndarray, "*parent level"]:
        shape = tuple(len(self.levels[member]) for member in (*self.parents[name], name))
        try:
            table = np.array(given, float)
        except (TypeError, ValueError):
            table = np.array(np.nan)
        if table.shape != shape:
            raise ValueError(
                f"tables: {name!r} needs an array of numbers of shape {shape}, with an axis for "
                "each parent and a last one for its own levels."
            )
        totals = table.sum(-1, keepdims=True)
        # Published networks round their probabilities.
        if not ((table >= 0).all() and np.allclose(totals, 1, atol=0.011)):
            raise ValueError(
                f"tables: the probabilities of {name!r} must be 0 or more, and sum to 1 along "
                "the last axis."
            )
        return table / totals

    def _sum_out(
        self, factors: list[Factor], hidden: list[str], kept: tuple[str, ...]
    ) -> np.ndarray:
        """Variable elimination, taking first the column that leaves the smallest table."""

        def scope(name: str) -> tuple[str, ...]:
            joined = (other for axes, _ in factors if name in axes for other in axes)
            return tuple(dict.fromkeys(other for other in joined if other != name))

        def cells(name: str) -> int:
            return math.prod(len(self.levels[other]) for other in scope(name))

        while hidden:
            name = min(hidden, key=cells)
            if cells(name) > MOST_FACTOR_CELLS:
                raise ValueError(
                    f"The exact effect needs a table of over {MOST_FACTOR_CELLS:,} cells. "
                    "Use a sparser network."
                )
            joined = scope(name), _product([f for f in factors if name in f[0]], scope(name))
            factors = [*(f for f in factors if name not in f[0]), joined]
            hidden = [other for other in hidden if other != name]
        return _product(factors, kept)

    def _sample(
        self, num_rows: int, rng: np.random.Generator
    ) -> dict[str, Int[np.ndarray, " row"]]:
        codes: dict[str, np.ndarray] = {}
        for name in nx.topological_sort(self._graph()):
            table, noise = self.tables[name], rng.random(num_rows)
            given = tuple(codes[parent] for parent in self.parents[name])
            setting = np.ravel_multi_index(given, table.shape[:-1]) if given else 0
            codes[name] = np.zeros(num_rows, np.min_scalar_type(-table.shape[-1]))
            for bound in table.reshape(-1, table.shape[-1]).cumsum(1).T[:-1]:
                codes[name] += noise >= bound[setting]
        return codes


def _product(factors: list[Factor], kept: tuple[str, ...]) -> np.ndarray:
    """Multiply factors, and sum over the axes that are not kept."""
    names = list(dict.fromkeys(name for axes, _ in factors for name in axes))
    operands: list[Any] = []
    for axes, values in factors:
        operands += [values, [names.index(name) for name in axes]]
    return np.einsum(*operands, [names.index(name) for name in kept], optimize="greedy")


def arms(num_levels: int, treated: int | None, control: int | None) -> tuple[int, int]:
    """The last level against the first. A default steps aside if the other arm has its level."""
    last = num_levels - 1
    return (
        treated if treated is not None else 0 if control == last else last,
        control if control is not None else last if treated == 0 else 0,
    )


def effect_levels(
    levels: Mapping[str, Sequence[Any]],
    treatment: str,
    outcome: str,
    treated: Any,
    control: Any,
    outcome_level: Any,
) -> tuple[int, int, int]:
    """Positions of the three levels that define an effect."""

    def position(name: str, value: Any, argument: str) -> int | None:
        if value is None:
            return None
        if value not in levels[name]:
            hint = suggestion(value, levels[name])
            raise ValueError(f"{argument}: {name!r} has no level {value!r}. {hint}")
        return levels[name].index(value)

    if treatment == outcome:
        raise ValueError(f"treatment and outcome are both {treatment!r}. Name two columns.")
    given = position(treatment, treated, "treated"), position(treatment, control, "control")
    high, low = arms(len(levels[treatment]), *given)
    if high == low:
        raise ValueError(
            f"treated and control are both {levels[treatment][high]!r}. Name two levels of "
            f"{treatment!r}."
        )
    level = position(outcome, outcome_level, "outcome_level")
    return high, low, len(levels[outcome]) - 1 if level is None else level


def as_network(source: Any, argument: str) -> Network:
    """A Network, or one copied from an object with pgmpy's `get_cpds`."""
    if isinstance(source, Network):
        return source
    if not hasattr(source, "get_cpds"):
        raise ValueError(
            f"{argument} must be a dm.Network or a pgmpy network; got {type(source).__name__}."
        )
    cpds = {cpd.variable: cpd for cpd in source.get_cpds()}
    for name in source.nodes():
        if name not in cpds:
            raise ValueError(f"{argument} has no table for {name!r}. Add it with add_cpds.")
    levels = {name: cpds[name].state_names[name] for name in source.nodes()}
    for cpd in cpds.values():
        for parent in cpd.variables[1:]:
            # pgmpy numbers the levels of a parent that a table leaves unnamed.
            if cpd.state_names[parent] not in (levels[parent], list(range(len(levels[parent])))):
                raise ValueError(
                    f"{argument}: the tables of {cpd.variable!r} and {parent!r} list the levels "
                    f"of {parent!r} differently. Give both the same state_names."
                )
    return Network(
        levels,
        {name: cpd.variables[1:] for name, cpd in cpds.items()},
        {name: np.moveaxis(np.asarray(cpd.values), 0, -1) for name, cpd in cpds.items()},
    )
