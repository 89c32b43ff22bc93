"""Named streams."""

import jax
import numpy as np

from numpyro_dagmix._xla.noise import substream, uniform

STREAM = np.uint32([7, 11])


def test_a_path_is_a_substream_of_a_substream():
    nested = substream(substream(STREAM, "graph"), 3)
    found = jax.jit(lambda slot: substream(STREAM, "graph", slot))(3)
    np.testing.assert_array_equal(found, nested)


def test_names_and_numbers_give_uncorrelated_streams():
    paths = [["rows"], ["rowt"], ["graph"], [0], [1], ["graph", 0], [0, "graph"]]
    draws = [uniform(substream(STREAM, *path), np.arange(40_000)) for path in paths]
    assert np.abs(np.corrcoef(draws) - np.eye(len(paths))).max() < 4 / 200
