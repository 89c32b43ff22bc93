"""The command's options, from flags and a TOML file.

Each option is declared once, as a key of a typed dictionary that is passed on to the library. Its
annotation holds the function that reads it, its placeholder in the help, and its help. Only the
standard library is imported, since cyclopts alone takes longer to start than the whole command.
"""

import argparse
import csv
import io
import math
import re
import shlex
import tomllib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, TypedDict, get_args, get_origin, get_type_hints

from numpyro_dagmix import __version__
from numpyro_dagmix._errors import suggestion

# Each reader takes a flag's text or a TOML value, and raises ValueError if it does not fit.


def text(value: object) -> str:
    if isinstance(value, list | dict):
        raise ValueError(f"expected one value, got {value!r}")
    return str(value)


def names(value: object) -> list[str]:
    """A TOML list, or text split at commas. Double quotes protect a comma."""
    if isinstance(value, list):
        return [text(item) for item in value]
    return next(csv.reader([text(value).replace("\n", " ")], skipinitialspace=True), [])


def joined(items: Iterable[object]) -> str:
    """The text that `names` reads as these items."""
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(items)
    return line.getvalue()


def edge(value: object) -> tuple[str, ...]:
    if len(pair := names(value)) != 2:
        raise ValueError(f"expected two columns, parent then child, got {value!r}")
    return tuple(pair)


def whole(least: int, value: object) -> int:
    if not (digits := text(value)).isdecimal() or int(digits) < least:
        raise ValueError(f"expected a whole number, {least} or more, got {value!r}")
    return int(digits)


def positive_wholes(value: object) -> list[int]:
    return [whole(1, item) for item in names(value)]


def amount(value: object) -> float:
    with suppress(ValueError):
        if 0 <= (number := float(text(value))) < math.inf:
            return number
    raise ValueError(f"expected a number, 0 or more, got {value!r}")


def lines_or_none(value: object) -> int | tuple[int, ...] | None:
    lines = names(value)
    if [line.casefold() for line in lines] == ["none"]:
        return None
    if not lines or not all(line.isdecimal() for line in lines):
        raise ValueError(f"expected a line's number, several, or none, got {value!r}")
    return int(lines[0]) if len(lines) == 1 else tuple(map(int, lines))


def numbers(value: object) -> list[float]:
    try:
        return [float(item) for item in names(value)]
    except ValueError:
        raise ValueError(f"expected numbers, got {value!r}") from None


def word_or_numbers(words: Sequence[str], value: object) -> object:
    if value in words:
        return value
    return found[0] if len(found := numbers(value)) == 1 else tuple(found)


def choice(words: Sequence[str], value: object) -> object:
    if value not in words:
        raise ValueError(f"expected one of {', '.join(words)}, got {value!r}")
    return value


def switch(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"expected true or false, got {value!r}")
    return value


def auto_or_switch(value: object) -> object:
    words = {"auto": "auto", "yes": True, "true": True, "no": False, "false": False}
    if (word := text(value).casefold()) not in words:
        raise ValueError(f"expected auto, yes or no, got {value!r}")
    return words[word]


def by_column(read: Callable[[object], object], value: object) -> dict[str, object]:
    """A TOML table, or COLUMN=a,b."""
    if isinstance(value, dict):
        return {name: read(items) for name, items in value.items()}
    name, _, items = text(value).rpartition("=")
    if not name or not items:
        raise ValueError(f"expected COLUMN=a,b, got {value!r}")
    return {name: read(items)}


def markers(value: object) -> object:
    """COLUMN=a,b or a TOML table, for some columns; or else a list for all, under the key `...`."""
    for_some = isinstance(value, dict) or (isinstance(value, str) and re.match(r"\w.*=.", value))
    return by_column(names, value) if for_some else {...: names(value)}


def rows(value: object) -> object:
    return value if value in ("first", "last") else by_column(names, value)


Column = Annotated[str, text, "COLUMN"]
Level = Annotated[str, text, "LEVEL"]
Names = Annotated[list[str], names, "A,B"]
Edges = Annotated[list[tuple[str, str]], edge, "FROM,TO"]
Tiers = Annotated[list[list[str]], names, "A,B"]
Cuts = Annotated[dict[str, list[float]], partial(by_column, numbers), "COLUMN=a,b"]
Levels = Annotated[dict[str, list[str]], partial(by_column, names), "COLUMN=a,b"]
Markers = Annotated[dict[object, list[str]], markers, "[COLUMN=]a,b"]
Rows = Annotated[dict[str, list[str]], rows, "COLUMN=a,b|first|last"]
Whole = Annotated[int, partial(whole, 0), "N"]
Positive = Annotated[int, partial(whole, 1), "N"]
Wholes = Annotated[list[int], positive_wholes, "1,2,3"]
Amount = Annotated[float, amount, "X"]
Switch = Annotated[bool, switch, ""]
Lines = Annotated[int | tuple[int, ...] | None, lines_or_none, "LINE"]
Strength = Annotated[float, partial(word_or_numbers, ("learned", "tuned")), "A"]
EdgePrior = Annotated[tuple[float, float] | None, partial(word_or_numbers, ("paper",)), "A,B"]
Number = Annotated[float, partial(word_or_numbers, ())]
Sharing = Annotated[bool | Literal["auto"], auto_or_switch, "auto|yes|no"]
Until = Literal["answers", "all", "predictions", "graphs", "subgroups"]
OutcomeType = Literal["auto", "binary", "ordinal", "numeric", "count"]


class Question(TypedDict, total=False):
    treatment: Annotated[Column, "the cause of interest"]
    outcome: Annotated[Column, "what it may change"]
    treated: Annotated[Level, "the treatment's level of interest (effect's default: each in turn)"]
    control: Annotated[Level, "the level to compare with, unless it is plain, as placebo is"]
    outcome_level: Annotated[Level, "the event, unless it is plain, as 1 or yes is"]


class StudyQuestion(TypedDict, total=False):
    after: Annotated[Names, "columns measured after treatment: set aside"]
    before: Annotated[Names, "columns that came first, although they look as if they came after"]
    outcome_type: Annotated[OutcomeType, "(default: auto)"]
    time: Annotated[Column, "follow-up times; the outcome then says if the event was seen"]
    horizon: Annotated[Amount, "the time by which risks are compared (default: chosen)"]
    censored: Annotated[Names, "the outcome's levels that mark censoring; any others compete"]
    units: Annotated[Column, "rows that belong together, such as a patient's visits"]
    among: Annotated[Literal["all", "treated", "control"], "whose average leads (default: all)"]


class Reporting(TypedDict, total=False):
    by: Annotated[list[str], names, "COLUMN", "subgroups named in advance; may be repeated"]
    better: Annotated[Literal["higher", "lower"], "the outcome wanted, for a rule of whom to treat"]
    cost: Annotated[Amount, "the least benefit worth treating for; 0.05 is five points of risk"]


class FitQuestion(TypedDict, total=False):
    num_subgroups: Annotated[Positive, "fit exactly so many (default: learned)"]
    scale: Annotated[Literal["difference", "ratio"], "(default: difference)"]
    no_one_group: Annotated[Switch, "skip the second fit, which ignores subgroups"]
    free_outcome: Annotated[Switch, "let the outcome cause other columns"]
    optional_edge: Annotated[Switch, "let a graph leave out the edge from treatment to outcome"]


class FitTables(TypedDict, total=False):
    compare: Annotated[Wholes, "fit each of these numbers of subgroups too, for a table"]
    summarise: Annotated[Names, "keep these columns out of the model, and report them by subgroup"]


class Reading(TypedDict, total=False):
    columns: Annotated[Names, "model only these columns"]
    exclude: Annotated[Names, "leave these columns out"]
    index: Annotated[list[str], names, "COLUMN", "the column that identifies each subject"]
    rows: Annotated[Rows, "keep the rows with these values, or one for each --index"]
    missing: Annotated[Markers, "markers of missing cells, besides empty, NA and ?"]
    encoding: Annotated[str, text, "NAME", "such as utf-8 or cp1252 (default: detected)"]
    separator: Annotated[str, text, "MARK", "such as ';' or tab (default: detected)"]
    decimal: Annotated[str, partial(choice, (".", ",")), "MARK", "'.' or ',' (default: detected)"]
    sheet: Annotated[str, text, "SHEET", "a workbook's sheet, by name or by position from 0"]
    header: Annotated[Lines, "the names' line, from 1; several, as 1,2; or none"]
    counts: Annotated[Column, "how many subjects each row stands for"]
    weights: Annotated[Column, "survey weights, for average effects"]
    cuts: Annotated[Cuts, "cut a numeric column here"]
    as_is: Annotated[Names, "columns that are just what they were read as, however they look"]


class Categories(TypedDict, total=False):
    categorical: Annotated[Names, "keep these columns' values as levels"]
    levels: Annotated[Levels, "a column's levels, in order"]


class GraphRules(TypedDict, total=False):
    tiers: Annotated[Tiers, "a stage in time; repeat, earliest first; ... is all other columns"]
    exogenous: Annotated[Names, "caused by no other column, as if randomised"]
    responses: Annotated[Names, "cause nothing else, as by default the outcome does"]
    forbidden: Annotated[Edges, "an edge that never appears"]
    required: Annotated[Edges, "an edge that always appears"]
    max_parents: Annotated[Whole, "the most direct causes of any column"]


class Preset(TypedDict, total=False):
    preset: Annotated[Literal["default", "paper"], "the prior that the other flags change"]


class PriorChanges(TypedDict, total=False):
    strength: Annotated[Strength, "learned, tuned or a number"]
    edges: Annotated[EdgePrior, "the Beta prior on edges, or paper"]
    expected_parents: Annotated[Number, "X", "a sparse graph prior with this mean"]
    concentration: Annotated[Number, "SHAPE,RATE", "alpha's Gamma prior, or a number"]
    sharing: Annotated[Sharing, "let subgroups share columns, and keep numbers (default: auto)"]


class Chains(TypedDict, total=False):
    num_warmup: Annotated[Whole, "sweeps that each chain discards first"]
    num_samples: Annotated[Positive, "sweeps after that (default: until converged)"]
    num_chains: Annotated[Positive, "independent runs (default: 4; 16 for answers)"]
    thinning: Annotated[Positive, "keep one sweep in N"]
    max_sweeps: Annotated[Positive, "the cap on a run of automatic length"]
    seed: Annotated[Whole, "the same seed gives the same results (default: 0)"]


class Sampling(TypedDict, total=False):
    sampler: Annotated[Literal["auto", "collapsed", "parallel", "paper"], "(default: auto)"]
    until: Annotated[Until, "what to wait for (default: answers)"]


class Options(argparse.Namespace):
    """What the user gave. A dictionary is annotated with its section, and its commands."""

    command: str
    table: Path  # the demo has none
    config: Path | None = None
    out: Path | None
    overwrite: bool
    strict: bool
    quiet: bool
    no_cache: bool
    recipe: str  # the command as typed, with the text of its TOML file
    question: Annotated[Question, "question", "effect", "fit"]
    study: Annotated[StudyQuestion, "question", "effect"]
    reporting: Annotated[Reporting, "report", "effect"]
    fit: Annotated[FitQuestion, "question", "fit"]
    tables: Annotated[FitTables, "report", "fit"]
    reading: Annotated[Reading, "table", "effect", "fit"]
    categories: Annotated[Categories, "table", "effect", "fit"]
    constraints: Annotated[GraphRules, "constraints", "effect", "fit"]
    base: Annotated[Preset, "prior", "effect", "fit"]
    prior: Annotated[PriorChanges, "prior", "effect", "fit"]
    chains: Annotated[Chains, "run", "effect", "fit", "demo"]
    sampling: Annotated[Sampling, "run", "fit", "demo"]


class Option(NamedTuple):
    """One key of the dictionary that is the `attribute` of `Options`."""

    attribute: str
    section: str  # of the help and of the TOML file
    commands: list[str]
    flag: str
    read: Callable[[object], object]
    metavar: str
    help: str


OTHER_FLAGS = {"cuts": "--cut", "tiers": "--tier", "preset": "--prior"}
LISTS_OF_LISTS = ("tiers", "forbidden", "required")  # each use of the flag adds one list


def _declared() -> Iterator[tuple[str, Option]]:
    """Every option and its key, from the annotations of `Options` and its dictionaries."""
    for attribute, annotation in Options.__annotations__.items():
        if get_origin(annotation) is not Annotated:
            continue
        dictionary, section, *commands = get_args(annotation)
        for key, hint in get_type_hints(dictionary, include_extras=True).items():
            kind, *about = get_args(hint)
            if get_origin(kind) is Literal:
                about = [partial(choice, get_args(kind)), "|".join(get_args(kind)), *about]
            flag = OTHER_FLAGS.get(key, f"--{key.replace('_', '-')}")
            yield key, Option(attribute, section, commands, flag, *about)


OPTIONS = dict(_declared())
ABOUT = "Find the subgroups in a table, and the effect of a treatment in each."
# A line for the list of commands, and the opening of the command's own help.
COMMANDS = {
    "effect": (
        "how much a treatment changes an outcome, and for whom",
        "Estimate a treatment's effect.\nWrites report.html, subjects.csv and study.nc.",
    ),
    "fit": (
        "subgroups, and a causal graph for each",
        f"{ABOUT}\nWrites report.html, subjects.csv, subgroups.csv, columns.csv and fit.nc.",
    ),
    "demo": (
        "analyse a simulated cohort",
        "Analyse 1,000 simulated patients, and compare with the truth.",
    ),
}
EXAMPLES = """examples:
  dagmix demo
  dagmix effect trial.csv --treatment drug --outcome recovered --out results
  dagmix effect trial.csv --treatment drug --outcome died --out results \\
      --time days --horizon 1826 --by sex --better lower
  dagmix fit patients.csv --treatment drug --outcome recovered --out results
  dagmix fit patients.xlsx --treatment drug --outcome recovered --out results \\
      --index id --cut age=40,65 --tier age,sex --tier drug
  dagmix fit patients.csv --config study.toml --out results

A run that was stopped resumes when you repeat its command.

exit codes:
  0 results written   1 the system failed   2 bad arguments or input
  3 not converged, with --strict            130 stopped by Ctrl-C"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, description: str, **_: object) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(
            prog, None, description, EXAMPLES, formatter_class=layout, allow_abbrev=False
        )


def negated(flag: str) -> str:
    return f"--no-{flag.removeprefix('--')}"


def _path(name: str) -> Path:
    return Path(name).expanduser()


def _parser() -> _Parser:
    parser = _Parser("dagmix", ABOUT)
    parser.add_argument("--version", action="version", version=f"dagmix {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (summary, description) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=description)
        add, demo = command.add_argument, name == "demo"
        if not demo:
            command.usage = "%(prog)s TABLE --treatment COLUMN --outcome COLUMN --out DIR [options]"
            add("table", metavar="TABLE", type=_path, help="a text, workbook or statistical file")
            add("--config", metavar="FILE", type=Path, help="a TOML file; flags override it")
        add("--out", metavar="DIR", type=_path, required=not demo, help="the results' folder")
        add("--overwrite", action="store_true", help="replace earlier results in that folder")
        add("--strict", action="store_true", help="exit with 3 if the chains do not converge")
        add("--quiet", action="store_true", help="show no progress bar")
        add("--no-cache", action="store_true", help="keep no compiled programs in the user's cache")
        groups = cache(command.add_argument_group)  # one for each section
        for key, option in OPTIONS.items():
            if name in option.commands:
                add = partial(groups(option.section).add_argument, dest=key, help=option.help)
                if option.read is switch:
                    add(option.flag, action="append_const", const=True)
                    if not key.startswith("no_"):
                        add(negated(option.flag), action="append_const", const=False, help="or not")
                else:
                    add(option.flag, action="append", metavar=option.metavar)
    return parser


def _set(options: Options, key: str, given: Sequence[object], where: str) -> None:
    """Read and join an option's values. `where` names their flag or file, for an error."""
    try:
        values = [OPTIONS[key].read(item) for item in given]
    except ValueError as error:
        raise ValueError(f"{where}: {error}.") from None
    settings = getattr(options, OPTIONS[key].attribute)
    if key in LISTS_OF_LISTS:
        settings[key] = values
    elif lists := [value for value in values if isinstance(value, list)]:
        settings[key] = sum(lists, [])
    elif len(tables := [value for value in values if isinstance(value, dict)]) == len(values):
        merged: dict[object, list[object]] = {}
        for name, items in (item for table in tables for item in table.items()):
            merged[name] = [*merged.get(name, ()), *items] if key == "missing" else items
        earlier = settings.get(key)  # a flag overrides only the columns that it names
        settings[key] = (earlier if isinstance(earlier, dict) else {}) | merged
    elif len(set(map(str, values))) > 1:
        raise ValueError(f"{where} is given more than once. Keep one.")
    else:
        settings[key] = values[0]


def _read_config(options: Options, path: Path) -> None:
    """Set the options of a TOML file, whose keys stand in their sections or at the top."""
    try:
        content = tomllib.loads(source := path.read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise ValueError(f"--config: cannot read {str(path)!r}: {error}.") from None
    options.recipe += f"\n\n# {path}\n{source}"
    for name, entry in content.items():
        inside = isinstance(entry, dict) and any(o.section == name for o in OPTIONS.values())
        for key, value in (entry if inside else {name: entry}).items():
            key = "preset" if key == "prior" else key.replace("-", "_")
            if key not in OPTIONS:
                raise ValueError(f"{path}: {key!r} is no setting. {suggestion(key, OPTIONS)}")
            where, commands = f"{path}: {key}", OPTIONS[key].commands
            if options.command not in commands:
                raise ValueError(f"{where} is a setting of dagmix {commands[0]} only. Remove it.")
            nested = isinstance(value, list) and all(isinstance(item, list) for item in value)
            if key in LISTS_OF_LISTS and not nested:
                raise ValueError(f'{where} must be a list of lists, such as [["a", "b"]].')
            _set(options, key, value if key in LISTS_OF_LISTS else [value], where)


def attached(argv: Sequence[str]) -> list[str]:
    """argparse takes the value in `--missing -9,-8` for a flag, unless = joins the two."""
    flags = {option.flag for option in OPTIONS.values() if option.read is not switch}
    words: list[str] = []
    for word in argv:
        if words and words[-1] in flags and re.match(r"-(?!-|h$)", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def parse(argv: Sequence[str]) -> Options:
    """The options of a command line, checked as far as they can be without reading the table."""
    options = _parser().parse_args(attached(argv), Options(recipe=shlex.join(["dagmix", *argv])))
    for option in OPTIONS.values():
        setattr(options, option.attribute, {})
    if options.config is not None:
        _read_config(options, options.config)
    for key, option in OPTIONS.items():
        if given := vars(options).pop(key, None):
            _set(options, key, given, option.flag)
    if (question := options.question) or options.command == "effect" or "scale" in options.fit:
        if missing := [key for key in ("treatment", "outcome") if key not in question]:
            raise ValueError(
                f"--{missing[0]} is missing. An effect needs --treatment and --outcome."
            )
        if question["treatment"] == question["outcome"]:
            raise ValueError(f"--treatment and --outcome are both {question['outcome']!r}.")
    if "horizon" in options.study and "time" not in options.study:
        raise ValueError("--horizon needs --time, the column of follow-up times.")
    if "cost" in options.reporting and "better" not in options.reporting:
        raise ValueError("--cost is for a rule, which needs --better higher or --better lower.")
    if {"num_samples", "max_sweeps"} <= options.chains.keys():
        raise ValueError("--num-samples fixes the run's length, so leave --max-sweeps out.")
    if options.command != "demo" and not options.table.exists():
        raise ValueError(f"There is no file {str(options.table)!r}. Check the table's path.")
    return options
