"""From flags and a TOML file to checked settings, with the standard library alone."""

import argparse
import csv
import re
import shlex
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from numpyro_dagmix import __version__
from numpyro_dagmix._errors import suggestion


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


EXAMPLES = """examples:
  dagmix demo
  dagmix effect trial.csv --treatment drug --outcome recovered --out results
  dagmix fit patients.csv --treatment drug --outcome recovered --out results
  dagmix fit patients.xlsx --treatment drug --outcome recovered --out results \\
      --index id --cut age=40,65 --tier age,sex --tier drug
  dagmix fit patients.csv --config study.toml --out results

A run that was stopped resumes when you repeat its command.

exit codes:
  0 results written   1 the system failed   2 bad arguments or input
  3 not converged, with --strict            130 stopped by Ctrl-C"""

Settings = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Options:
    command: str
    table: Path | None
    out: Path | None
    overwrite: bool
    strict: bool
    quiet: bool
    cache: bool
    settings: Settings  # what was given, by section and key
    recipe: str


def _parser() -> argparse.ArgumentParser:
    shared: dict[str, Any] = {
        "epilog": EXAMPLES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    about = "Find the subgroups in a table, and the effect of a treatment in each."
    parser = argparse.ArgumentParser("dagmix", description=about, **shared)
    parser.add_argument("--version", action="version", version=f"dagmix {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    usage = "dagmix {} TABLE --treatment COLUMN --outcome COLUMN --out DIR [options]"
    effect = commands.add_parser(
        "effect",
        help="how much a treatment changes an outcome, and for whom",
        usage=usage.format("effect"),
        **shared,
    )
    effect.description = (
        "Estimate a treatment's effect.\nWrites report.html, subjects.csv and study.nc."
    )
    fit = commands.add_parser(
        "fit", help="subgroups, and a causal graph for each", usage=usage.format("fit"), **shared
    )
    fit.description = f"{about}\nWrites report.html, subjects.csv and fit.nc."
    for add in effect.add_argument, fit.add_argument:
        add("table", metavar="TABLE", type=Path, help="a text, spreadsheet or statistical file")
        add("--config", metavar="FILE", type=Path, help="a TOML file; flags override it")
    demo = commands.add_parser("demo", help="analyse a simulated cohort", **shared)
    demo.description = "Analyse 1,000 simulated patients, and compare with the truth."
    demo.set_defaults(table=None, config=None)
    for command, sections in ((effect, list(SECTIONS)), (fit, list(SECTIONS)), (demo, ["run"])):
        add, own = command.add_argument, ("", "effect" if command is effect else "fit")
        add(
            "--out",
            metavar="DIR",
            type=Path,
            required=command is not demo,
            help="the results' folder",
        )
        add("--overwrite", action="store_true", help="replace earlier results in that folder")
        add("--strict", action="store_true", help="exit with 3 if the chains do not converge")
        add("--quiet", action="store_true", help="show no progress bar")
        add(
            "--no-cache",
            action="store_true",
            help="keep no compiled programs in the user's cache folder",
        )
        for section in sections:
            group = command.add_argument_group(section)
            for option in (option for option in SECTIONS[section] if option.only in own):
                kind: dict[str, Any] = {"action": "append", "metavar": option.metavar}
                if option.read is switch:
                    kind = {"action": "append_const", "const": True}
                group.add_argument(option.flag, dest=option.key, help=option.help, **kind)
    return parser


def _value(option: Option, given: list[Any], where: str) -> Any:
    try:
        values = [option.read(item) for item in given]
    except ValueError as error:
        raise ValueError(f"{where}: {error}.") from None
    if option.nested:
        return values
    if isinstance(values[0], list):
        return [item for value in values for item in value]
    if isinstance(values[0], dict):
        return {name: items for value in values for name, items in value.items()}
    if len(set(values)) > 1:
        raise ValueError(f"{where} is given more than once. Keep one.")
    return values[0]


def _read_config(path: Path, settings: Settings, command: str) -> str:
    """Keys stand in their sections, or at the top. Returns the file's text."""
    try:
        source = path.read_text("utf-8-sig")
        content = tomllib.loads(source)
    except (OSError, ValueError) as error:
        raise ValueError(f"--config: cannot read {str(path)!r}: {error}.") from None
    known = {o.key: (section, o) for section, options in SECTIONS.items() for o in options}
    for name, entry in content.items():
        inside = name in SECTIONS and isinstance(entry, dict)
        for key, value in (entry if inside else {name: entry}).items():
            key = "preset" if key == "prior" else key.replace("-", "_")
            if key not in known:
                raise ValueError(f"{path}: {key!r} is no setting. {suggestion(key, known)}")
            section, option = known[key]
            if option.only not in ("", command):
                raise ValueError(
                    f"{path}: {key} is a setting of dagmix {option.only} only. Remove it."
                )
            if option.nested and not (
                isinstance(value, list) and all(isinstance(item, list) for item in value)
            ):
                raise ValueError(f'{path}: {key} must be a list of lists, such as [["a", "b"]].')
            given = value if option.nested else [value]
            settings[section][key] = _value(option, given, f"{path}: {key}")
    return source


def _check(settings: Settings, table: Path | None, command: str) -> None:
    question = settings["question"]
    asked = command == "effect" or any(key != "no_one_group" for key in question)
    for key in ("treatment", "outcome"):
        if asked and key not in question:
            raise ValueError(f"--{key} is missing. An effect needs --treatment and --outcome.")
    if asked and question["treatment"] == question["outcome"]:
        raise ValueError(f"--treatment and --outcome are both {question['outcome']!r}.")
    if {"num_samples", "max_sweeps"} <= settings["run"].keys():
        raise ValueError("--num-samples fixes the run's length, so leave --max-sweeps out.")
    if table is not None and not table.exists():
        raise ValueError(f"There is no file {str(table)!r}. Check the table's path.")


def _attached(argv: Sequence[str]) -> list[str]:
    """argparse takes the value in `--missing -9,-8` for a flag, unless = joins the two."""
    flags = {o.flag for options in SECTIONS.values() for o in options if o.read is not switch}
    words: list[str] = []
    for word in argv:
        if words and words[-1] in flags and re.match(r"-(?!-|h$)", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def parse(argv: Sequence[str]) -> Options:
    args = _parser().parse_args(_attached(argv))
    settings: Settings = {section: {} for section in SECTIONS}
    recipe = shlex.join(["dagmix", *argv])
    if args.config is not None:
        recipe += f"\n\n# {args.config}\n{_read_config(args.config, settings, args.command)}"
    for section, options in SECTIONS.items():
        for option in options:
            if given := getattr(args, option.key, None):
                value = _value(option, given, option.flag)
                if isinstance(value, dict):
                    value = settings[section].get(option.key, {}) | value
                settings[section][option.key] = value
    table, out = (path and path.expanduser() for path in (args.table, args.out))
    _check(settings, table, args.command)
    flags = args.overwrite, args.strict, args.quiet, not args.no_cache
    return Options(args.command, table, out, *flags, settings, recipe)
