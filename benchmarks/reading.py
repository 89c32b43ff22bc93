"""How long reading takes, and how soon and in how little memory a file too large is refused.

    python benchmarks/reading.py [--quick] [--against CHECKOUT]

Every file is simulated, in a temporary folder, and read in a fresh process. Times are CPU seconds.
"""

import bz2
import gzip
import lzma
import re
import sys
import tempfile
import time
import warnings
import zipfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import harness
import numpy as np
import pandas as pd

import numpyro_dagmix as dm
from numpyro_dagmix._table import source

MOST_SECONDS, MOST_MEGABYTES = 3, 500


@contextmanager
def open_zip(path, mode):
    archive = zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with archive, archive.open("table.csv", "w", force_zip64=True) as file:
        yield file


OPENERS = {
    "csv": open,
    "gz": partial(gzip.open, compresslevel=1),
    "zip": open_zip,
    "xz": partial(lzma.open, preset=0),
    "bz2": partial(bz2.open, compresslevel=1),
}


def peak_megabytes():
    """On Linux, getrusage also counts what the parent held when it started this process."""
    status = Path("/proc/self/status")
    if not status.exists():
        return harness.peak_bytes() / 2**20
    return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**10


def read(path, most_bytes):
    source.MAX_BYTES = most_bytes
    warnings.simplefilter("ignore", dm.DagmixWarning)
    start = time.process_time()
    try:
        result = f"{len(dm.read_table(path).codes):,} rows"
    except ValueError as error:
        result = "refused" if "limit" in str(error) else str(error)
    seconds = round(time.process_time() - start, 2)
    return {"result": result, "seconds": seconds, "peak MB": round(peak_megabytes())}


def read_in(checkout, path):
    """A fresh process inherits this one's import path."""
    sys.path.insert(0, str(checkout.resolve()))
    try:
        return harness.in_fresh_process(read, path, source.MAX_BYTES)
    finally:
        sys.path.pop(0)


def write_survey(path, num_rows):
    """Ten columns of codes, eight of words and two of measurements."""
    rng = np.random.default_rng(0)
    columns = {f"code{c}": rng.integers(5, size=num_rows) for c in range(10)}
    columns |= {f"word{c}": rng.choice(["no", "yes", "NA"], num_rows) for c in range(8)}
    columns |= {f"size{c}": rng.normal(50, 9, num_rows).round(2) for c in range(2)}
    pd.DataFrame(columns).to_csv(path, index=False)


def write_repeated(path, width, size):
    header = ",".join(f"x{c}" for c in range(width)).encode() + b"\n"
    block = (b"0,1," * (width // 2))[:-1] + b"\n"
    block *= 2**20 // len(block)
    opener, repeats = OPENERS[path.suffix[1:]], size // len(block) + 1
    if path.suffix == ".bz2":  # slow to pack, but its streams may be joined
        path.write_bytes(bz2.compress(header) + bz2.compress(block) * repeats)
        return
    with opener(path, "wb") as file:
        file.write(header)
        for _ in range(repeats):
            file.write(block)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--against", type=Path, help="another checkout, to time its reader too")
    options = parser.parse_args()
    quick = options.quick
    shrink = 100 if quick else 1
    most_bytes, rows = source.MAX_BYTES // shrink, []
    with tempfile.TemporaryDirectory() as folder:
        for num_rows in 10**5 // shrink, 10**6 // shrink:
            write_survey(path := Path(folder) / "survey.csv", num_rows)
            found = harness.in_fresh_process(read, path, most_bytes)
            harness.check(found["result"] == f"{num_rows:,} rows", "every row is read")
            rows.append({"file": "csv, 20 columns", **found})
            if options.against:
                rows.append(
                    {"file": "the same, by the other checkout", **read_in(options.against, path)}
                )
        cases = [(ending, 300, 400_000_000 // shrink) for ending in OPENERS]
        cases += [(ending, 20, most_bytes) for ending in OPENERS if ending != "csv"]
        for ending, width, size in cases[::4] if quick else cases:
            write_repeated(path := Path(folder) / f"large.{ending}", width, size)
            found = harness.in_fresh_process(read, path, most_bytes)
            name = f"{ending}, {width} columns, {size / 1e6:,.0f} MB of text"
            rows.append({"file": name, **found})
            harness.check(found["result"] == "refused", f"{name} is refused")
            harness.check(found["peak MB"] < MOST_MEGABYTES, f"{name} takes little memory")
            harness.check(found["seconds"] < MOST_SECONDS, f"{name} is refused soon")
    harness.print_table("Reading", rows)


if __name__ == "__main__":
    main()
