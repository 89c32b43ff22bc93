"""What the benchmarks share: arguments, timing, results that resume, intervals and tables."""

import argparse
import json
import multiprocessing
import runpy
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import numpyro_dagmix as dm

ROOT = Path(__file__).resolve().parent.parent
RESAMPLES = 1000


class Length(NamedTuple):
    """A fixed run length, as `dm.fit` names it."""

    num_chains: int
    num_warmup: int
    num_samples: int
    thinning: int


def parser(description: str | None, replicates: int | None = None) -> argparse.ArgumentParser:
    """The options of every benchmark. A study with `replicates` also resumes and reports."""
    found = argparse.ArgumentParser(description=description)
    add = found.add_argument
    add("--quick", action="store_true", help="a tiny run that only checks the code")
    add("--shared", type=Path, default=ROOT.parent / "shared", help="the folder that holds data/")
    if replicates is not None:
        add("--replicates", type=int, default=replicates, help="default: %(default)s")
        add("--stretch", type=int, default=1, help="make the fixed runs so many times as long")
        add("--converge", action="store_true", help="fit at the default, automatic length")
        add("--report", action="store_true", help="print what is saved, and run nothing")
        add("--results", type=Path, default=ROOT / "benchmarks" / "results", help="a folder")
    return found


def shared_file(options: argparse.Namespace, name: str) -> Path:
    """A file of the shared folder. Without it a quick run is skipped and a full one fails."""
    path = options.shared / name
    if not path.exists():
        print(f"Skipped: {path} is absent. Name its folder with --shared.", file=sys.stderr)
        sys.exit(0 if options.quick else 1)
    return path


def yardstick(shared: Path) -> Callable[..., dict[str, Any]]:
    """The independent compiled sampler. Its first call builds it."""
    return runpy.run_path(str(shared / "yardstick" / "yardstick.py"))["oracle"]


def timed(function: Callable, *args: Any, **options: Any) -> tuple[Any, float]:
    """A call's result, and the seconds that it took."""
    start = time.perf_counter()
    return function(*args, **options), time.perf_counter() - start


def peak_bytes() -> int:
    import resource  # Windows lacks it, and the studies run there

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_fresh_process(function: Callable, *args: Any) -> Any:
    """So that a measurement inherits no compiled program and no peak of memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def collect(
    study: str,
    options: argparse.Namespace,
    cases: Iterable[dict[str, Any]],
    run: Callable[..., list[dict[str, Any]]],
) -> pd.DataFrame:
    """The records of `run(**case)` for each case. A case that is saved is not run again."""
    length = "automatic" if options.converge else f"x{options.stretch}"
    path = options.results / f"{study}-{length}.jsonl"
    saved = {} if options.quick else _read(path)
    rows = []
    for case in cases:
        key = json.dumps(case, sort_keys=True)
        if key not in saved and not options.report:
            print(study, key, file=sys.stderr, flush=True)
            saved[key] = run(**case)
            if not options.quick:
                _append(path, {"case": case, "records": saved[key]})
        rows += [case | record for record in saved.get(key, [])]
    if not rows:
        sys.exit(f"{path} holds none of these cases. Run without --report first.")
    return pd.DataFrame(rows)


def _read(path: Path) -> dict[str, list[dict[str, Any]]]:
    # What follows the last line end is empty, or was cut short by a kill.
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    entries = map(json.loads, lines)
    return {json.dumps(entry["case"], sort_keys=True): entry["records"] for entry in entries}


def _append(path: Path, entry: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        file.truncate(path.read_bytes().rfind(b"\n") + 1)
        file.write(json.dumps(entry, default=lambda value: value.tolist()).encode() + b"\n")


def fit(table: Any, length: Length, options: argparse.Namespace, **arguments: Any) -> dm.Fit:
    """A quiet fit. Studies count failed diagnostics through `convergence`, not as warnings."""
    stretched = Length(length.num_chains, *(options.stretch * sweeps for sweeps in length[1:]))
    fixed = {} if options.converge else stretched._asdict()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dm.ConvergenceWarning)
        return dm.fit(table, progress_bar=False, **fixed, **arguments)


def convergence(fitted: dm.Fit) -> dict[str, Any]:
    found = fitted.diagnostics()
    return {"converged": found.converged, "r_hat": float(found.table.r_hat.max())}


def convergence_note(records: pd.DataFrame) -> str:
    fits = records.dropna(subset="converged")
    return (
        f"{int(fits.converged.sum())} of {len(fits)} fits passed the diagnostics; "
        f"the median of their worst R-hat is {fits.r_hat.median():.2f}."
    )


def bootstrap(values: ArrayLike, statistic: Callable = np.mean) -> tuple[float, float, float]:
    """A statistic of independent values (along axis 0), and its 95% percentile interval."""
    array, rng = np.asarray(values, float), np.random.default_rng(0)
    resampled = [
        statistic(array[at]) for at in rng.integers(len(array), size=(RESAMPLES, len(array)))
    ]
    low, high = np.quantile(resampled, [0.025, 0.975])
    return float(statistic(array)), float(low), float(high)


def estimate(values: ArrayLike, statistic: Callable = np.mean, form: str = ".2f") -> str:
    return "{:{f}} ({:{f}}, {:{f}})".format(*bootstrap(values, statistic), f=form)


def print_table(title: str, rows: Sequence[Mapping[str, Any]]) -> None:
    names = list(dict.fromkeys(name for row in rows for name in row))
    body = [[str(row.get(name, "")) for name in names] for row in rows]
    lines = [f"| {' | '.join(cells)} |" for cells in [names, *body]]
    print("", title, "", lines[0], "|---" * len(names) + "|", *lines[1:], sep="\n")


def check(holds: Any, claim: str) -> None:
    """End with a failure, for CI, unless the claim holds."""
    if not holds:
        sys.exit(f"Check failed: {claim}.")
