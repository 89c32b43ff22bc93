"""A posterior as one netCDF file. docs/saving.md gives the format."""

import hashlib
import json
import os
import re
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from numpyro_dagmix import __version__
from numpyro_dagmix._files import Json, MissingFileError, file_path, written_whole
from numpyro_dagmix._io import migrations
from numpyro_dagmix._io.index_coding import describe_index, restore_index
from numpyro_dagmix._io.migrations import FORMATS, Format, format_of
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._model.target import TRACES, Draws, SharedDraws
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._run.settings import Run
from numpyro_dagmix._table.table import Table, describe_coding, restore_table

HEADER = "dagmix/header"
# Smaller arrays gain nothing from compression, and larger ones would slow a checkpoint.
COMPRESSED_BYTES = range(2**12, 2**25)
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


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


def _add_table(variables: _Variables, table: Table, group: str, private: str) -> Json:
    """Add a table's arrays to two groups, and return its part of the header."""
    add, index_arrays = variables.add, list[np.ndarray]()
    weights = table.weights
    return {
        "coding": describe_coding(table),
        "index": describe_index(table.index, index_arrays),
        "index_arrays": [add(f"{private}/index_{i}", a) for i, a in enumerate(index_arrays)],
        "codes": add(f"{group}/codes", table.codes, "subject", "column"),
        "numbers": {
            name: add(f"{private}/numbers_{i}", values)
            for i, (name, values) in enumerate(table.numbers.items())
        },
        "weights": None if weights is None else add(f"{group}/weights", weights, "subject"),
    }


def _table(saved: Json) -> Table:
    """The inverse of `_add_table`."""
    index = restore_index(saved["index"], saved["index_arrays"])
    table = restore_table(saved["codes"], index, saved["coding"], saved.get("weights"))
    return replace(table, numbers=saved["numbers"])


def _add_tree(variables: _Variables, path: str, tree: object) -> object:
    """Add the arrays and tables of nested dictionaries, and return their part of the header."""
    match tree:
        case np.ndarray():
            return variables.add(path, tree)
        case Table():
            group = path.replace("/", "_")
            return _add_table(variables, tree, group, group)
        case dict():
            prefix = f"{path}_" if "/" in path else f"{path}/"
            return {name: _add_tree(variables, prefix + name, part) for name, part in tree.items()}
    return tree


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
    if draws.shared is not None:
        header["shared"] = _add_tree(variables, "shared", draws.shared._asdict())
    if (kind := format_of(posterior).with_term) and isinstance(posterior, kind):
        header["term"] = _add_tree(variables, "term", posterior.to_saved())
    add(HEADER, np.frombuffer(json.dumps(header, default=_json_value).encode(), np.uint8))
    return variables


def _write(variables: _Variables, path: Path, kind: Format) -> None:
    import h5netcdf  # sampling does without it; xarray's writer would be slow to import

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
        file.attrs["format"] = np.bytes_(kind.name)
        file.attrs["format_version"] = np.int32(kind.version)
        file.attrs["library_version"] = np.bytes_(__version__)
        file.attrs["checksum"] = np.bytes_(checksum)


def save(posterior: Posterior, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write atomically: `path` holds either what it held before, or the whole new file."""
    kind = format_of(posterior)
    with written_whole(file_path(path, f"{kind.noun}.nc"), overwrite) as temporary:
        _write(_variables(posterior), temporary, kind)


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _read(path: Path) -> tuple[Json, Json | None]:
    """The root attributes and, if the format is known, the header with its arrays in place."""
    import h5py

    with h5py.File(path, "r") as file:
        wanted = ("format", "format_version", "library_version", "checksum")
        attrs = {key: _text(np.ravel(file.attrs[key])[0]) for key in wanted if key in file.attrs}
        kind = FORMATS.get(attrs.get("format", ""))
        if kind is None or int(attrs["format_version"]) > kind.version:
            return attrs, None
        arrays = {HEADER: file[HEADER][...]}

        def array_if_entry(node: Json) -> Json | np.ndarray:
            # Columns may have these names too, but then the values are not text.
            if node.keys() != {"path", "dtype", "shape"} or not isinstance(node["path"], str):
                return node
            if not all(node["shape"]):
                return np.empty(node["shape"], node["dtype"])
            arrays[node["path"]] = stored = file[node["path"]][...]
            return _bytes(stored).view(node["dtype"]).reshape(node["shape"])

        saved = json.loads(arrays[HEADER].tobytes(), object_hook=array_if_entry)
    if _checksum(arrays) != attrs["checksum"]:
        raise ValueError("its contents do not match their checksum")
    return attrs, saved


def _posterior(saved: Json, kind: Format, version: int) -> Posterior:
    """The posterior that a file in this version of its format holds."""
    saved = migrations.upgraded(saved, kind, version)
    shared = SharedDraws(**saved["shared"]) if "shared" in saved else None
    posterior = Posterior(
        table=_table(saved),
        draws=Draws(saved["labels"], saved["parents"], saved["imputed"], saved["stats"], shared),
        prior=Prior(**saved["prior"]),
        constraints=Constraints(**saved["constraints"]),
        run=Run.from_json(saved["settings"]),
        state=saved["state"],
        warnings=tuple(saved["warnings"]),
    )
    if kind.with_term is not None:
        parts = {
            name: _table(part) if isinstance(part, dict) and "coding" in part else part
            for name, part in saved["term"].items()
        }
        posterior = kind.with_term.from_saved(posterior, parts)
    return migrations.completed(posterior, saved, version)


def load(path: str | os.PathLike[str]) -> Posterior:
    """The posterior in a saved file. A file that is not whole is refused."""
    source = file_path(path, "fit.nc")
    if not source.exists():
        raise MissingFileError(f"path: there is no file {source}.")
    foreign = f"{source} is not a saved fit, or is damaged. dm.load reads what fit.save writes."
    with source.open("rb") as file:
        if file.read(len(HDF5_SIGNATURE)) != HDF5_SIGNATURE:
            raise ValueError(foreign)
    try:
        attrs, saved = _read(source)
    except BlockingIOError:
        raise ValueError(f"{source} is open for writing elsewhere. Close it there first.") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError) as error:
        raise ValueError(
            f"{source} is damaged or incomplete ({error}). Restore it from a copy, or fit again."
        ) from error
    if (kind := FORMATS.get(attrs.get("format", ""))) is None:
        raise ValueError(foreign)
    if saved is None:
        raise ValueError(
            f"{source} has format version {attrs['format_version']}, from a newer release of "
            f"numpyro-dagmix; this one reads up to version {kind.version}. Upgrade "
            "to open it."
        )
    return _posterior(saved, kind, int(attrs["format_version"]))
