import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from numpyro_dagmix._io.arviz import import_arviz
from numpyro_dagmix._queries.monte_carlo import is_constant, trace_statistics

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:numpyro")


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.tuples(st.integers(2, 5), st.integers(8, 300)),
    st.sampled_from([-0.9, 0, 0.6, 0.99]),
    st.sampled_from([0, 0.3, 10]),
    st.sampled_from([np.positive, np.round, np.exp, lambda trace: 1.0 * (trace > 1)]),
    st.integers(0, 2**16),
)
def test_the_statistics_are_arvizs(shape, memory, apart, shaped, seed):
    rng, az = np.random.default_rng(seed), import_arviz()
    noise = lfilter([1], [1, -memory], rng.normal(size=shape))
    trace = shaped(noise + apart * rng.normal(size=(shape[0], 1)))
    found = trace_statistics(trace)
    if all(map(is_constant, trace)):
        assert found[0] == np.inf
        return
    with np.errstate(all="ignore"):
        r_hat = np.fmax(az.rhat(trace), az.rhat(trace, method="z_scale"))
        expected = [r_hat, az.ess(trace), az.ess(trace, method="tail", prob=(0.05, 0.95))]
    np.testing.assert_allclose(1 / np.array(found), 1 / np.array(expected), 1e-6, 1e-9)


def test_they_and_the_networks_import_no_heavy_library():
    program = (
        "import sys, numpy, numpyro_dagmix._api.simulate;"
        "from numpyro_dagmix._queries.monte_carlo import trace_statistics;"
        "trace_statistics(numpy.arange(40.).reshape(2, 20));"
        "heavy = {'arviz', 'networkx', 'scipy.integrate', 'scipy.sparse', 'xarray'};"
        "sys.exit(' '.join(heavy & set(sys.modules)) or 0)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
