"""A fit or a study as one netCDF file. docs/saving.md gives the format."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path

import numpy as np

from numpyro_dagmix import __version__
from numpyro_dagmix._errors import Notice
from numpyro_dagmix._files import Json, MissingFileError, file_path, written_whole
from numpyro_dagmix._io.index_coding import describe_index, restore_index
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._model.target import TRACES, Draws
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._run.settings import Run
from numpyro_dagmix._study.design.comparison import Comparison
from numpyro_dagmix._study.design.covariates import Covariates
from numpyro_dagmix._study.posterior import OutcomeDraws, StudyPosterior
from numpyro_dagmix._study.regression.basis import Basis
from numpyro_dagmix._study.regression.outcome import Parameters, Products
from numpyro_dagmix._table.table import Table, describe_coding, restore_table

FORMAT, FORMAT_VERSION = "numpyro_dagmix.fit", 4
STUDY_FORMAT, STUDY_FORMAT_VERSION = "numpyro_dagmix.study", 3
VERSIONS = {FORMAT: FORMAT_VERSION, STUDY_FORMAT: STUDY_FORMAT_VERSION}
HEADER = "dagmix/header"
# Smaller arrays gain nothing from compression, and larger ones would slow a checkpoint.
COMPRESSED_BYTES = range(2**12, 2**25)
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Notices in older files could name subjects, which a report must not. The group is what stays.
NAMED_SUBJECTS = (
    r"(missing in [\d,]+ rows?) \(.*?\)(?=, whose outcomes|: [\d,]+ of the|\. They are kept)",
    r"^(Some rows share a label in index= \(--index\)): .*?(?=\. Each row is)",
)


class _Variables:
    """The arrays to write, by their path in the file."""

    def __init__(self) -> None:
        self.arrays: dict[str, tuple[np.ndarray, tuple[str, ...]]] = {}

    def add(self, path: str, array: np.ndarray, *dims: str) -> Json:
        """Add an array, and return its header entry. With no `dims` it is stored as bytes."""
        array = np.asarray(array)
        if array.dtype.kind in "OVT":
            raise ValueError(f"Cannot save {path}: it holds {array.dtype}, and not plain values.")
        entry = {"path": path, "dtype": array.dtype.str, "shape": array.shape}
        native = array.dtype.kind in "iu" or array.dtype in (np.float32, np.float64)
        if not native or not dims or array.ndim != len(dims):
            array, dims = _bytes(array), (f"{path.rpartition('/')[2]}_byte",)
        if array.size:  # netCDF takes a length of 0 to mean unlimited
            self.arrays[path] = array, dims
        return entry


def _bytes(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for path in sorted(arrays):
        digest.update(_bytes(arrays[path]).data)
    return digest.hexdigest()


def _stat_path(name: str, position: int) -> str:
    plain = re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and name not in ("chain", "draw")
    if not plain:
        return f"dagmix/stat_{position}"
    return f"{'posterior' if name in TRACES else 'sample_stats'}/{name}"


def _json_value(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise ValueError(f"Cannot save {value!r}: settings must be numbers, text, lists or dicts.")


def _study_arrays(study: StudyPosterior) -> dict[str, np.ndarray]:
    """What a study has besides its mixture, under names of the form "section_field"."""
    sections = {
        "comparison": study.comparison.to_fields(),
        "covariates": vars(study.covariates),
        "basis": study.covariates.basis._asdict(),
        "draws": study.outcome_draws._asdict(),
        "state": study.outcome_state._asdict(),
        "products": study.outcome_state.products._asdict(),
    }
    return {
        f"{section}_{name}": value
        for section, values in sections.items()
        for name, value in values.items()
        if isinstance(value, np.ndarray)
    }


def _add_table(variables: _Variables, table: Table, group: str, private: str) -> Json:
    """Add a table's arrays to two groups, and return its part of the header."""
    add, index_arrays = variables.add, list[np.ndarray]()
    header = {
        "coding": describe_coding(table),
        "index": describe_index(table.index, index_arrays),
        "index_arrays": [add(f"{private}/index_{i}", a) for i, a in enumerate(index_arrays)],
        "codes": add(f"{group}/codes", table.codes, "subject", "column"),
        "numbers": {
            name: add(f"{private}/numbers_{i}", values)
            for i, (name, values) in enumerate(table.numbers.items())
        },
    }
    if table.weights is not None:
        header["weights"] = add(f"{group}/weights", table.weights, "subject")
    return header


def _without_subjects(notices: list[str]) -> list[str]:
    for pattern in NAMED_SUBJECTS:
        notices = [re.sub(pattern, r"\1", notice, flags=re.DOTALL) for notice in notices]
    return notices


def _table(header: Json, get: Callable[[Json], np.ndarray]) -> Table:
    """The table that a part of the header describes."""
    index = restore_index(header["index"], [get(entry) for entry in header["index_arrays"]])
    weights = get(header["weights"]) if "weights" in header else None
    coding = header["coding"] | {"notices": _without_subjects(header["coding"]["notices"])}
    table = restore_table(get(header["codes"]), index, coding, weights)
    numbers = header.get("numbers", {})  # older files lack them
    return replace(table, numbers={name: get(entry) for name, entry in numbers.items()})


def _table_entries(header: Json) -> Iterator[Json]:
    """The entries of a table's arrays, from its part of the header."""
    yield from (header["codes"], *header["index_arrays"], *header.get("numbers", {}).values())
    yield from [header["weights"]] if "weights" in header else []


def _variables(posterior: Posterior) -> _Variables:
    variables, draws = _Variables(), posterior.draws
    add, sample = variables.add, ("chain", "draw")
    header: Json = {
        "prior": asdict(posterior.prior),
        "constraints": asdict(posterior.constraints),
        "settings": posterior.run.to_json(),
        "warnings": posterior.warnings,
        **_add_table(variables, posterior.table, "observed_data", "dagmix"),
        "labels": add("dagmix/labels", draws.labels, *sample, "subject"),
        "parents": add("dagmix/parents", draws.parents, *sample, "slot", "child", "word"),
        "imputed": add("dagmix/imputed", draws.imputed, *sample, "hole"),
        "stats": {
            name: add(_stat_path(name, i), trace, *sample)
            for i, (name, trace) in enumerate(draws.stats.items())
        },
        "state": {
            name: add(f"dagmix/state_{i}", array)
            for i, (name, array) in enumerate(posterior.state.items())
        },
    }
    if isinstance(posterior, StudyPosterior):
        question = posterior.comparison.to_fields().items()
        plain = {name: value for name, value in question if not isinstance(value, np.ndarray)}
        kinds = [notice.kind for notice in posterior.notices]
        header["settings"] |= {"feedback": posterior.feedback, "products": posterior.products}
        header["study"] = {"comparison": plain, "notices": posterior.notices, "notice_kinds": kinds}
        if posterior.all_rows is not None:
            header["baseline"] = _add_table(variables, posterior.all_rows, "baseline", "baseline")
        arrays = _study_arrays(posterior).items()
        header["study_arrays"] = {name: add(f"study/{name}", array) for name, array in arrays}
    add(HEADER, np.frombuffer(json.dumps(header, default=_json_value).encode(), np.uint8))
    return variables


def _write(variables: _Variables, path: Path, kind: str) -> None:
    import h5netcdf  # sampling does without it

    # From this HDF5 layout on, the file's own structure carries checksums too.
    with h5netcdf.File(path, "w", libver=("v108", "v108")) as file:
        for name, (array, dims) in variables.arrays.items():
            folder, _, leaf = name.partition("/")
            group = file.groups[folder] if folder in file.groups else file.create_group(folder)
            for dim, size in zip(dims, array.shape, strict=True):
                if dim not in group.dimensions:
                    group.dimensions[dim] = size
                    if dim in ("chain", "draw"):
                        group.create_variable(dim, (dim,), data=np.arange(size))
            packed = array.nbytes in COMPRESSED_BYTES
            options = {"compression": "gzip", "compression_opts": 1} if packed else {}
            group.create_variable(leaf, dims, data=array, **options)
        checksum = _checksum({name: array for name, (array, _) in variables.arrays.items()})
        file.attrs["format"] = np.bytes_(kind)
        file.attrs["format_version"] = np.int32(VERSIONS[kind])
        file.attrs["library_version"] = np.bytes_(__version__)
        file.attrs["checksum"] = np.bytes_(checksum)


def save(posterior: Posterior, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write atomically: `path` holds either what it held before, or the whole new file."""
    study = isinstance(posterior, StudyPosterior)
    with written_whole(file_path(path, "study.nc" if study else "fit.nc"), overwrite) as temporary:
        _write(_variables(posterior), temporary, STUDY_FORMAT if study else FORMAT)


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _read(path: Path) -> tuple[Json, dict[str, np.ndarray]]:
    """The root attributes and, if the format is known, every array that the header lists."""
    import h5py

    with h5py.File(path, "r") as file:
        wanted = ("format", "format_version", "library_version", "checksum")
        attrs = {key: _text(np.ravel(file.attrs[key])[0]) for key in wanted if key in file.attrs}
        newest = VERSIONS.get(attrs.get("format", ""))
        if newest is None or int(attrs["format_version"]) > newest:
            return attrs, {}
        arrays = {HEADER: file[HEADER][...]}
        header = json.loads(arrays[HEADER].tobytes())
        entries = [header[key] for key in ("labels", "parents", "imputed")]
        entries += [*_table_entries(header), *header["stats"].values(), *header["state"].values()]
        entries += _table_entries(header["baseline"]) if "baseline" in header else []
        entries += header.get("study_arrays", {}).values()
        arrays |= {e["path"]: file[e["path"]][...] for e in entries if all(e["shape"])}
    if _checksum(arrays) != attrs["checksum"]:
        raise ValueError("its contents do not match their checksum")
    return attrs, arrays


def _with_older_exogenous(constraints: Constraints, names: Sequence[str]) -> Constraints:
    """The same graphs in today's terms. Exogenous columns could once be each other's parents."""
    exogenous = [name for name in names if name in constraints.exogenous]
    if len(exogenous) < 2:
        return constraints
    banned = [(parent, child) for child in exogenous for parent in names if parent not in exogenous]
    return replace(constraints, exogenous=(), forbidden=[*constraints.forbidden, *banned])


def _contents(arrays: dict[str, np.ndarray], version: int) -> Posterior:
    """The posterior that the arrays of a file in this version of its format describe."""

    def get(entry: Json) -> np.ndarray:
        if not all(entry["shape"]):
            return np.empty(entry["shape"], entry["dtype"])
        return _bytes(arrays[entry["path"]]).view(entry["dtype"]).reshape(entry["shape"])

    header = json.loads(arrays[HEADER].tobytes())
    stats = {name: get(entry) for name, entry in header["stats"].items()}
    posterior = Posterior(
        table=_table(header, get),
        draws=Draws(get(header["labels"]), get(header["parents"]), get(header["imputed"]), stats),
        prior=Prior(**header["prior"]),
        constraints=Constraints(**header["constraints"]),
        run=Run.from_json(
            {"with_term": header["settings"].get("study", False)} | header["settings"]
        ),
        state={name: get(entry) for name, entry in header["state"].items()},
        warnings=tuple(header["warnings"]),
    )
    if version < (3 if "study" in header else 4):
        constraints = _with_older_exogenous(posterior.constraints, posterior.table.names)
        posterior = replace(posterior, constraints=constraints)
    if (last_sweep := header["settings"].get("last_sweep")) is not None:
        # Up to format 3, a run of fixed length could check its warm-up too. Those draws go.
        schedule = posterior.run.schedule
        schedule = replace(schedule, num_warmup=schedule.goal, goal=last_sweep, pilot=False)
        posterior = posterior.select(slice(0)).with_schedule(schedule)
    if "study" not in header:
        return posterior

    def section(wanted: str) -> Json:
        named = ((key.partition("_"), entry) for key, entry in header["study_arrays"].items())
        return {name: get(entry) for (found, _, name), entry in named if found == wanted}

    question: Json = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in header["study"]["comparison"].items()
    }
    notices = _without_subjects(header["study"]["notices"])
    kinds = header["study"].get("notice_kinds", ["other"] * len(notices))
    return StudyPosterior(
        **{each.name: getattr(posterior, each.name) for each in fields(posterior) if each.init},
        comparison=Comparison(**question, **section("comparison")),
        covariates=Covariates(basis=Basis(**section("basis")), **section("covariates")),
        notices=tuple(map(Notice, notices, kinds)),
        all_rows=_table(header["baseline"], get) if "baseline" in header else None,
        feedback=bool(header["settings"].get("feedback")),
        products=bool(header["settings"].get("products")),
        outcome_draws=OutcomeDraws(**section("draws")),
        outcome_state=Parameters(products=Products(**section("products")), **section("state")),
    )


def load(path: str | os.PathLike[str]) -> Posterior:
    """The posterior of a saved fit or study. A file that is not whole is refused."""
    source = file_path(path, "fit.nc")
    if not source.exists():
        raise MissingFileError(f"path: there is no file {source}.")
    foreign = f"{source} is not a saved fit, or is damaged. dm.load reads what fit.save writes."
    with source.open("rb") as file:
        if file.read(len(HDF5_SIGNATURE)) != HDF5_SIGNATURE:
            raise ValueError(foreign)
    try:
        attrs, arrays = _read(source)
    except BlockingIOError:
        raise ValueError(f"{source} is open for writing elsewhere. Close it there first.") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError) as error:
        raise ValueError(
            f"{source} is damaged or incomplete ({error}). Restore it from a copy, or fit again."
        ) from error
    if attrs.get("format") not in VERSIONS:
        raise ValueError(foreign)
    if not arrays:
        raise ValueError(
            f"{source} has format version {attrs['format_version']}, from a newer release of "
            f"numpyro-dagmix; this one reads up to version {VERSIONS[attrs['format']]}. Upgrade "
            "to open it."
        )
    return _contents(arrays, int(attrs["format_version"]))
