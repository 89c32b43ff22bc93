"""Every setting once: its flag, its key in a TOML file, and how its value is read."""

import csv
from collections.abc import Callable
from typing import Any, NamedTuple


def text(value: Any) -> str:
    if isinstance(value, list | dict):
        raise ValueError(f"expected one value, got {value!r}")
    return str(value)


def names(value: Any) -> list[str]:
    """A TOML list, or text split at commas. Double quotes protect a comma."""
    if isinstance(value, list):
        return [text(item) for item in value]
    return next(csv.reader([text(value).replace("\n", " ")], skipinitialspace=True), [])


def edge(value: Any) -> list[str]:
    if len(pair := names(value)) != 2:
        raise ValueError(f"expected two columns, parent then child, got {value!r}")
    return pair


def whole(least: int) -> Callable[[Any], int]:
    def read(value: Any) -> int:
        if not text(value).isdecimal() or int(value) < least:
            raise ValueError(f"expected a whole number, {least} or more, got {value!r}")
        return int(value)

    return read


def lines_or_none(value: Any) -> int | tuple[int, ...] | None:
    lines = names(value)
    if [line.casefold() for line in lines] == ["none"]:
        return None
    if not lines or not all(line.isdecimal() for line in lines):
        raise ValueError(f"expected a line's number, several, or none, got {value!r}")
    return int(lines[0]) if len(lines) == 1 else tuple(map(int, lines))


def numbers(value: Any) -> list[float]:
    try:
        return [float(item) for item in names(value)]
    except ValueError:
        raise ValueError(f"expected numbers, got {value!r}") from None


def prior_value(*words: str) -> Callable[[Any], Any]:
    def read(value: Any) -> Any:
        if value in words:
            return value
        found = numbers(value)
        return found[0] if len(found) == 1 else tuple(found)

    return read


def choice(*words: str) -> Callable[[Any], str]:
    def read(value: Any) -> str:
        if value not in words:
            raise ValueError(f"expected one of {', '.join(words)}, got {value!r}")
        return str(value)

    return read


def switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"expected true or false, got {value!r}")
    return value


def by_column(read: Callable[[Any], list]) -> Callable[[Any], dict[str, list]]:
    def parse(value: Any) -> dict[str, list]:
        if isinstance(value, dict):
            return {name: read(items) for name, items in value.items()}
        name, _, items = text(value).rpartition("=")
        if not name or not items:
            raise ValueError(f"expected COLUMN=a,b, got {value!r}")
        return {name: read(items)}

    return parse


class Option(NamedTuple):
    flag: str
    read: Callable[[Any], Any]
    metavar: str
    help: str
    toml: str = ""  # where the key is not the flag's name
    nested: bool = False  # each use of the flag adds one list to a list of lists
    only: str = ""  # the one command that has it, where the demo counts as a fit

    @property
    def key(self) -> str:
        return self.toml or self.flag[2:].replace("-", "_")


SAMPLERS = ("auto", "collapsed", "parallel", "paper")
OUTCOME_TYPES = ("auto", "binary", "ordinal", "numeric")
QUESTIONS = ("answers", "all", "predictions", "graphs", "subgroups")
SECTIONS = {
    "question": [
        Option("--treatment", text, "COLUMN", "the cause of interest"),
        Option("--outcome", text, "COLUMN", "what it may change"),
        Option("--treated", text, "LEVEL", "the treatment's level of interest (default: last)"),
        Option(
            "--control",
            text,
            "LEVEL",
            "the level to compare with (default: first; for effect, a name such as placebo)",
        ),
        Option("--outcome-level", text, "LEVEL", "whose probability is compared (default: last)"),
        Option(
            "--scale",
            choice("difference", "ratio"),
            "SCALE",
            "difference (default) or ratio",
            only="fit",
        ),
        Option(
            "--no-one-group", switch, "", "skip the second fit, which ignores subgroups", only="fit"
        ),
        Option(
            "--after", names, "A,B", "columns measured after treatment: set aside", only="effect"
        ),
        Option(
            "--outcome-type",
            choice(*OUTCOME_TYPES),
            "TYPE",
            ", ".join(OUTCOME_TYPES),
            only="effect",
        ),
    ],
    "table": [
        Option("--columns", names, "A,B", "model only these columns"),
        Option("--exclude", names, "A,B", "leave these columns out"),
        Option("--index", names, "COLUMN", "the column that identifies each subject"),
        Option("--cut", by_column(numbers), "COLUMN=a,b", "cut a numeric column here", "cuts"),
        Option("--categorical", names, "A,B", "keep these columns' values as levels"),
        Option("--levels", by_column(names), "COLUMN=a,b", "a column's levels, in order"),
        Option("--missing", names, "X,Y", "markers of missing cells, besides empty, NA and ?"),
        Option("--encoding", text, "NAME", "such as utf-8 or cp1252 (default: detected)"),
        Option("--separator", text, "MARK", "such as ';' or tab (default: detected)"),
        Option("--decimal", choice(".", ","), "MARK", "'.' or ',' (default: detected)"),
        Option("--sheet", text, "SHEET", "a workbook's sheet, by name or by position from 0"),
        Option(
            "--header", lines_or_none, "LINE", "the names' line, from 1; several, as 1,2; or none"
        ),
        Option("--counts", text, "COLUMN", "how many subjects each row stands for"),
        Option("--weights", text, "COLUMN", "survey weights, for average effects"),
    ],
    "constraints": [
        Option(
            "--tier",
            names,
            "A,B",
            "a stage in time; repeat, earliest first; ... is all other columns",
            "tiers",
            True,
        ),
        Option("--exogenous", names, "A,B", "caused by no other column, as if randomised"),
        Option("--responses", names, "A,B", "cause nothing else; the outcome is one by default"),
        Option("--free-outcome", switch, "", "let the outcome cause other columns", only="fit"),
        Option(
            "--optional-edge",
            switch,
            "",
            "let a graph leave out the edge from treatment to outcome",
            only="fit",
        ),
        Option("--forbidden", edge, "FROM,TO", "an edge that never appears", nested=True),
        Option("--required", edge, "FROM,TO", "an edge that always appears", nested=True),
        Option("--max-parents", whole(0), "N", "the most direct causes of any column"),
    ],
    "prior": [
        Option("--prior", choice("default", "paper"), "NAME", "default or paper", "preset"),
        Option("--strength", prior_value("learned", "tuned"), "A", "learned, tuned or a number"),
        Option("--edges", prior_value("paper"), "A,B", "the Beta prior on edges, or paper"),
        Option("--expected-parents", prior_value(), "X", "a sparse graph prior with this mean"),
        Option("--concentration", prior_value(), "SHAPE,RATE", "alpha's Gamma prior, or a number"),
    ],
    "run": [
        Option("--num-warmup", whole(0), "N", "sweeps that each chain discards first"),
        Option("--num-samples", whole(1), "N", "sweeps after that (default: until converged)"),
        Option("--num-chains", whole(1), "N", "independent runs (default: 4; 16 for answers)"),
        Option("--thinning", whole(1), "N", "keep one sweep in N"),
        Option("--max-sweeps", whole(1), "N", "the cap on a run of automatic length"),
        Option("--seed", whole(0), "N", "the same seed gives the same results (default: 0)"),
        Option("--sampler", choice(*SAMPLERS), "NAME", ", ".join(SAMPLERS), only="fit"),
        Option(
            "--until",
            choice(*QUESTIONS),
            "WHAT",
            f"what to wait for: {', '.join(QUESTIONS)} (default: answers)",
            only="fit",
        ),
    ],
}
