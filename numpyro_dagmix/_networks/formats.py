"""Networks as DOT and BIF text, in which no name can act as syntax."""

import re
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

import numpy as np

from numpyro_dagmix._errors import warn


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
