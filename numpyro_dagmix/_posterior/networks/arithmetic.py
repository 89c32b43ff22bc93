"""Names that now live in `batches` and `elimination`."""

from numpyro_dagmix._posterior.networks.batches import (  # noqa: F401
    NUM_PARTICLES,
    bucket,
    draw_log_tables,
    log_dirichlet,
    next_stream,
    simulate_network,
    weighted_simulation,
)
from numpyro_dagmix._posterior.networks.elimination import (  # noqa: F401
    run_circuit,
    truncated_factorisation,
)
