import datetime
import decimal
import uuid
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest
from built_posteriors import build, noisy_labels
from conftest import ROOT

import numpyro_dagmix as dm
from numpyro_dagmix._io import files, migrations
from numpyro_dagmix._io.arviz import import_arviz
from numpyro_dagmix._model.target import Draws, SharedDraws
from numpyro_dagmix._run.settings import Run
from numpyro_dagmix._table.table import Column, Scale


@pytest.fixture(scope="module")
def posterior():
    return build(
        noisy_labels([0, 0, 0, 1], (2, 300)),
        codes=np.array([[0, 1], [-1, 0], [2, 1], [1, -1]]),
        columns=[Column("a/b", ("low", "é", "<b>"), (1.5, 3.0), "cut"), Column("", (False, True))],
        stats={"odd/name": np.ones((2, 300), bool), "draw": np.ones((2, 300), np.float16)},
        prior=dm.Prior(strength=2, edges=(1, 3)),
        constraints=dm.Constraints(tiers=[["a/b"], [""]], forbidden=[("", "a/b")], max_parents=1),
        run=Run(seed=2**70, call={"list": [1.5, None, True, "\0"]}),
        state={
            "rng/key": np.arange(4, dtype=np.uint32).reshape(2, 2).T,
            "flag": np.array(True),
            "none": np.zeros((2, 0, 3), np.float32),
            "odd": np.array([np.nan, -0.0, np.inf]),
        },
        warnings=("A cap bound.",),
    )


def arrays(posterior):
    draws = posterior.draws
    named = [
        posterior.table.codes,
        draws.labels,
        draws.parents,
        draws.imputed,
        *(draws.shared or ()),
    ]
    pairs = [*enumerate(named), *draws.stats.items(), *posterior.state.items()]
    return [(key, array.dtype, array.shape, array.tobytes()) for key, array in pairs]


def assert_same(first, second):
    assert arrays(first) == arrays(second)
    assert first.table.columns == second.table.columns
    for name in "prior", "constraints", "run", "warnings":
        assert getattr(first, name) == getattr(second, name)
    pd.testing.assert_index_equal(first.table.index, second.table.index, exact=True)


@pytest.fixture
def saved(posterior, tmp_path):
    files.save(posterior, tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_everything_comes_back(posterior, saved):
    assert_same(files.load(saved), posterior)
    assert list(saved.parent.iterdir()) == [saved]


def test_shared_and_numeric_columns_come_back(posterior, saved):
    rng, sample = np.random.default_rng(0), (2, 300)
    shared = SharedDraws(
        posterior.draws.parents[:, :, 0],
        rng.random((*sample, 2)) < 0.5,
        rng.random((*sample, 2), np.float32),
        *rng.random((2, *sample), np.float32),
    )
    # A column may have any name, such as those by which the header lists an array.
    numbers = {name: rng.random(4) for name in ("path", "dtype", "shape")}
    table = replace(posterior.table, scales={"a/b": Scale((0.1, 2.0), (0.0, 1.0))}, numbers=numbers)
    draws, prior = replace(posterior.draws, shared=shared), dm.Prior().settled(True)
    posterior = replace(posterior, table=table, draws=draws, prior=prior)
    files.save(posterior, saved, overwrite=True)
    assert_same(found := files.load(saved), posterior)
    assert found.table.scales == table.scales
    np.testing.assert_equal(found.table.numbers, numbers)


@pytest.mark.parametrize("name", ["fit-v1", "fit-v4", "study-v1", "study-v3-competing"])
def test_older_files_open_as_the_papers_model(name):
    old = files.load(ROOT / "tests" / "fixtures" / f"{name}.nc")
    assert old.prior.sharing is False and old.draws.shared is None and not old.problem().shares


def test_weights_come_back(posterior, saved):
    assert files.load(saved).table.weights is None
    table = replace(posterior.table, weights=np.array([0.5, 0, 2, 1e-300]))
    files.save(replace(posterior, table=table), saved, overwrite=True)
    assert files.load(saved).table.weights.tolist() == [0.5, 0, 2, 1e-300]


def test_a_file_of_format_2_opens_whole():
    old = dm.load(ROOT / "tests" / "fixtures" / "fit-v2.nc")
    assert old.table.weights.tolist() == [0.5, 2, 1, 1, 3, 0.25]
    assert old.constraints.tiers == (("...",), ("cured",))
    assert old.assignments.shape == (2, 10, 6)


def test_a_file_of_format_3_keeps_the_numbers_of_a_cut_column():
    table = dm.load(ROOT / "tests" / "fixtures" / "fit-v3.nc").table
    np.testing.assert_array_equal(table.numbers["dose"], 0.25 + 1.5 * np.arange(24))


def test_a_file_of_format_4_keeps_its_number_of_subgroups():
    old = dm.load(ROOT / "tests" / "fixtures" / "fit-v4.nc")
    assert old.settings["num_subgroups"] == 2 and old.assignments.shape == (2, 10, 6)
    assert old.constraints.exogenous == ("a", "b") and not old.constraints.forbidden


def test_a_file_of_format_5_keeps_its_shared_and_numeric_columns():
    old = dm.load(ROOT / "tests" / "fixtures" / "fit-v5.nc")
    assert files.load(ROOT / "tests" / "fixtures" / "fit-v5.nc").state["imputed"].dtype == "f4"
    assert old.table.scales["size"].values == pytest.approx((2.1861, 4.4621), abs=1e-4)
    differs = old.to_arviz(log_likelihood=False).posterior["differs"]
    assert differs.shape == (2, 10, 3) and differs["column"].to_numpy().tolist()[-1] == "size"


def test_older_notices_lose_the_subjects_that_they_name():
    _, saved = files._read(ROOT / "tests" / "fixtures" / "study-v2.nc")
    shared = "Some rows share a label in index= (--index){}. Each row is modelled apart."
    gaps = (
        "The treatment 'arm' is missing in 2 rows{}, whose outcomes are therefore not used.",
        "The outcome 'y' is missing in 1,200 rows{}: 3 of the 40 treated. They are kept.",
    )
    saved["coding"]["notices"] = [shared.format(": 'Ann' and 'Bo'")]
    saved["study"]["notices"] = [text.format(" ('Ann (2)' and 'Bo')") for text in gaps]
    saved["coding"]["notice_kinds"], saved["study"]["notice_kinds"] = ["other"], ["other"] * 2
    found = files._posterior(saved, migrations.STUDY, 2)
    assert found.table.notices == (shared.format(""),)
    assert found.notices == tuple(text.format("") for text in gaps)


def test_a_study_refuses_a_saved_table_that_lacks_its_numbers(saved):
    with pytest.raises(ValueError, match="levels of 'a/b' but not their numbers"):
        dm.estimate_effect(dm.load(saved).table, "", "a/b")


def test_a_checkpoint_needs_no_draws(posterior, saved):
    old = posterior.draws
    stats = {name: trace[:, :0] for name, trace in old.stats.items()}
    draws = Draws(old.labels[:, :0], old.parents[:, :0], old.imputed[:, :0], stats)
    files.save(replace(posterior, draws=draws), saved, overwrite=True)
    assert_same(files.load(saved), replace(posterior, draws=draws))
    assert "2 chains of 0" in repr(dm.load(saved))
    with pytest.raises(ValueError, match="no draws yet"):
        dm.load(saved).partition()


TIMES = pd.date_range("2021-03-27", periods=3, tz="Europe/Rome", name="when")
INDEXES = [
    pd.RangeIndex(10, 4, -2, name=("a", 1)),
    pd.Index([3, 3, 2**63], dtype="uint64"),
    pd.Index([0.5, np.nan, 2], dtype="float32"),
    pd.Index([True, False, True]),
    pd.Index(["é", "", None], name=0),
    pd.Index(["a", None, "c"], dtype="string"),
    pd.Index(["a", "b", "c"], dtype=object),
    pd.Index([1, None, 2**60 + 1], dtype="Int64"),
    pd.Index([1, "1", (2.5, None)], dtype=object),
    pd.Index([datetime.date(2020, 1, 1), decimal.Decimal("1.10"), uuid.UUID(int=1)]),
    pd.Index([b"\xff", TIMES[0], pd.Period("2020-01")], dtype=object),
    TIMES,
    pd.DatetimeIndex(["2020-01-01 10:00+02:00", None, "2020-01-01 11:00+02:00"]).as_unit("s"),
    pd.timedelta_range("1h", periods=3),
    pd.period_range("2020Q1", periods=3, freq="Q"),
    pd.interval_range(0, 3, closed="left"),
    pd.CategoricalIndex(["b", None, "a"], ["c", "b", "a"], ordered=True),
    pd.MultiIndex.from_arrays([["a", "a", None], TIMES], names=["site", None]),
]


@pytest.mark.filterwarnings("error::numpyro_dagmix.DagmixWarning")
@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_the_index_comes_back(index, tmp_path):
    posterior = build([[[0, 0, 1]]], index=index)
    files.save(posterior, tmp_path / "fit.nc")
    loaded = files.load(tmp_path / "fit.nc")
    assert_same(loaded, posterior)
    assert repr(loaded.table.index) == repr(index)


def test_labels_of_unknown_type_are_saved_as_text_with_a_warning(tmp_path):
    with pytest.warns(dm.DagmixWarning, match="range"):
        files.save(build([[[0, 0]]], index=pd.Index([range(2), "a"])), tmp_path / "fit.nc")
    assert files.load(tmp_path / "fit.nc").table.index.tolist() == ["range(0, 2)", "a"]


def test_arviz_opens_the_file(posterior, saved):
    az = import_arviz()
    opened = az.from_netcdf(str(saved))
    np.testing.assert_array_equal(opened.posterior["entropy"], posterior.draws.stats["entropy"])
    assert "num_clusters" in az.summary(opened).index
    assert_same(files.load(saved), posterior)


def test_nothing_is_overwritten_unasked(posterior, saved):
    before = saved.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        files.save(replace(posterior, warnings=()), saved)
    assert saved.read_bytes() == before


def test_an_interrupted_save_leaves_the_old_file(posterior, saved, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(files, "_checksum", interrupt)
    before = saved.read_bytes()
    with pytest.raises(KeyboardInterrupt):
        files.save(replace(posterior, warnings=()), saved, overwrite=True)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_damage_is_never_read_as_another_fit(posterior, saved):
    whole, refused = saved.read_bytes(), 0
    for place in np.linspace(0, len(whole) - 1, 80, dtype=int):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            loaded = files.load(saved)
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
        else:  # the byte was padding, or a label for other readers
            assert_same(loaded, posterior)
    assert refused > 20
    for length in 0, 100, len(whole) - 1:
        saved.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="damaged"):
            files.load(saved)


def test_edited_newer_and_foreign_files_are_refused(saved):
    with h5py.File(saved, "r+") as file:
        file["dagmix/labels"][0, 0, 0] += 1
    with pytest.raises(ValueError, match="checksum"):
        files.load(saved)
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="version 99, from a newer release"):
        files.load(saved)
    with h5py.File(saved, "w") as file:
        file["x"] = [1]
    with pytest.raises(ValueError, match="not a saved fit"):
        files.load(saved)


def test_bad_paths_are_named(posterior, tmp_path):
    with pytest.raises(FileNotFoundError, match="no file"):
        files.load(tmp_path / "absent.nc")
    with pytest.raises(ValueError, match="no folder"):
        files.save(posterior, tmp_path / "absent" / "fit.nc")
    with pytest.raises(ValueError, match="is a folder"):
        files.save(posterior, tmp_path)
