"""Names that now live in `prediction`."""

from numpyro_dagmix._posterior.summaries.prediction import (  # noqa: F401
    SLOT_NUMBERS,
    ComposedPosterior,
    own_labels,
    pointwise_log_likelihood,
    site_log_likelihoods,
    slot_probabilities,
)
