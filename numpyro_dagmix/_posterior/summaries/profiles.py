"""A name that now lives in `arrays`."""

from numpyro_dagmix._xla.arrays import labelled  # noqa: F401
