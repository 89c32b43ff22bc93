"""`dm.Network`: one DAG with its parameters, its exact effects and its file formats."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import numpy as np
import opt_einsum
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from numpyro_dagmix._errors import column_position, suggestion, warn
from numpyro_dagmix._model.graphs import find_cycle
from numpyro_dagmix._queries.roles.meanings import named_controls
from numpyro_dagmix._words import quoted

if TYPE_CHECKING:
    import networkx as nx

MOST_FACTOR_CELLS = 2**26  # the largest intermediate table of an exact effect


class Network:
    """A Bayesian network.

    Args:
        levels: Each column's levels, by column name.
        parents: Each column's parents. Columns left out have none.
        tables: Each column's conditional probabilities: one axis for each parent, in the order
            given, and a last axis, which sums to 1, for the column itself.
        regressions: In a fit's network, these stand for the tables of numeric columns. Each has a
            row for each setting of the column's categorical parents, with the ``intercept``, a
            slope for each numeric parent and the residual ``sd``. They relate the standard scores
            that ``fit.table.scales`` gives. A table reads a numeric parent by its levels.
    """

    def __init__(
        self,
        levels: Mapping[str, Iterable[Hashable]],
        parents: Mapping[str, Iterable[str]],
        tables: Mapping[str, ArrayLike],
        regressions: Mapping[str, pd.DataFrame] | None = None,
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
        if cycle := find_cycle(self.parents):
            raise ValueError(f"parents: the edges form the cycle {cycle}. Remove one of them.")
        named = {self._column(name, "tables"): table for name, table in tables.items()}
        self.regressions = dict(regressions or {})
        categorical = [name for name in self.levels if name not in self.regressions]
        self.tables = {name: self._checked_table(name, named.get(name)) for name in categorical}

    def __repr__(self) -> str:
        return (
            f"<Network: {len(self.levels)} columns, {sum(map(len, self.parents.values()))} edges>"
        )

    def effect(
        self,
        treatment: str,
        outcome: str,
        *,
        treated: Hashable = None,
        control: Hashable = None,
        outcome_level: Hashable = None,
    ) -> float:
        """The exact change in the probability of an outcome level when the treatment is set.

        Args:
            treatment: The column that is set.
            outcome: The column that responds.
            treated: The treatment's level of interest; by default its last, or its first if
                `control` is the last.
            control: The level to compare with. By default it is one with a name such as "placebo",
                or else the first, or the last if `treated` is the first.
            outcome_level: By default the outcome's last level.
        """
        treatment, outcome = self._column(treatment, "treatment"), self._column(outcome, "outcome")
        high, low, level = effect_levels(
            self.levels, treatment, outcome, treated, control, outcome_level
        )
        causes: set[str] = set()
        waiting = {outcome}
        while waiting:  # the outcome's ancestors, once the edges into the treatment are cut
            causes |= waiting
            waiting = {p for name in waiting - {treatment} for p in self.parents[name]} - causes
        if treatment not in causes:
            return 0.0
        _refuse_numbers(self, causes - {treatment}, "An exact effect", "use fit.causal_effect")
        # The truncated factorisation: the product of the tables of all causes but the treatment.
        symbol = {name: opt_einsum.get_symbol(place) for place, name in enumerate(self.levels)}
        factors = [name for name in self.levels if name in causes - {treatment}]
        families = ("".join(symbol[c] for c in (*self.parents[name], name)) for name in factors)
        formula = f"{','.join(families)}->{symbol[treatment]}{symbol[outcome]}"
        tables = [self.tables[name] for name in factors]
        path, cost = opt_einsum.contract_path(formula, *tables, optimize="greedy")
        if cost.largest_intermediate > MOST_FACTOR_CELLS:
            raise ValueError(
                f"The exact effect needs a table of over {MOST_FACTOR_CELLS:,} cells. "
                "Use a sparser network."
            )
        response = opt_einsum.contract(formula, *tables, optimize=path)
        return float(response[high, level] - response[low, level])

    def to_networkx(self) -> "nx.DiGraph":
        """The graph. A node has ``levels``, ``parents``, and a ``table`` or a ``regression``."""
        import networkx as nx

        graph = nx.DiGraph()
        for name, levels in self.levels.items():
            graph.add_node(name, levels=levels, parents=self.parents[name])
            if name in self.tables:
                graph.nodes[name]["table"] = self.tables[name].copy()
            else:
                graph.nodes[name]["regression"] = self.regressions[name].copy()
        graph.add_edges_from((p, child) for child in self.parents for p in self.parents[child])
        return graph

    def to_dot(self) -> str:
        """The graph as text in Graphviz's DOT language."""
        lines = ["digraph network {"]
        for name in self.levels:  # Graphviz reads HTML entities in labels, quoted or not
            lines.append(f"  {_quoted(name)} [label={_quoted(name.replace('&', '&amp;'))}];")
        for child, parents in self.parents.items():
            lines += [f"  {_quoted(parent)} -> {_quoted(child)};" for parent in parents]
        return "\n".join([*lines, "}", ""])

    def to_bif(self) -> str:
        """The graph and tables as text in the Bayesian Interchange Format.

        BIF cannot quote, so names and levels that it cannot hold are changed, with a warning.
        """
        _refuse_numbers(self, self.levels, "BIF", "use to_networkx() or to_dot()")
        return _bif(self)

    def _column(self, name: object, argument: str) -> str:
        names = list(self.levels)
        return names[column_position(name, names, argument)]

    def _checked_table(
        self, name: str, given: ArrayLike | None
    ) -> Float[np.ndarray, "*parent level"]:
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


def _refuse_numbers(network: Network, names: Iterable[str], subject: str, instead: str) -> None:
    """Refuse if any of these columns is numeric."""
    if numeric := [name for name in network.regressions if name in names]:
        raise ValueError(
            f"{subject} needs tables, but the network takes {quoted(numeric)} as numbers. Either "
            f"{instead}, or fit again with those columns in levels: dm.read_table(..., cuts=...) "
            "cuts them where you choose, and dm.Prior(sharing=False) cuts them into thirds."
        )


def _arms(
    levels: Sequence[Hashable], name: str, treated: int | None, control: int | None
) -> tuple[int, int]:
    """The treated and the control level. A network's levels are in an order that it states.

    So the control is the one that is named as such or else the first, and the treated is the last.
    """
    last = len(levels) - 1
    named = [k for k in named_controls(list(map(str, levels)), name) if k != treated]
    if control is None:
        control = named[0] if len(named) == 1 else last if treated == 0 else 0
    return treated if treated is not None else 0 if control == last else last, control


def effect_levels(
    levels: Mapping[str, Sequence[Hashable]],
    treatment: str,
    outcome: str,
    treated: Hashable,
    control: Hashable,
    outcome_level: Hashable,
) -> tuple[int, int, int]:
    """The positions of the treated level, the control level and the outcome level."""

    def position(name: str, value: Hashable, argument: str) -> int | None:
        if value is None:
            return None
        if value not in levels[name]:
            hint = suggestion(value, levels[name])
            raise ValueError(f"{argument}: {name!r} has no level {value!r}. {hint}")
        return levels[name].index(value)

    if treatment == outcome:
        raise ValueError(f"treatment and outcome are both {treatment!r}. Name two columns.")
    given = position(treatment, treated, "treated"), position(treatment, control, "control")
    high, low = _arms(levels[treatment], treatment, *given)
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
        _refuse_numbers(source, source.levels, argument, "use fit.simulate()")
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


def _quoted(text: str) -> str:
    """The text as a string of the DOT language."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + escaped.replace("\n", "\\n").replace("\r", "\\r").replace("\0", "\\0") + '"'


def _bif_name(name: str) -> str:
    """A column's name with the characters that BIF cannot hold replaced."""
    word = re.sub(r"[^\w.-]", "_", name)
    # pgmpy takes these keywords for the start of a table wherever a number could follow.
    return re.sub(r"(table|default)(?=[\deE.-])", r"\1_", word)


def _bif_level(level: str, alone: bool) -> str:
    """A level with the characters that BIF cannot hold replaced. `alone`: its column's only."""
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


def _bif(network: Network) -> str:
    """The network in the Bayesian Interchange Format."""
    levels, parents, tables = network.levels, network.parents, network.tables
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
