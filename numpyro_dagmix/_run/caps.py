"""The caps that bound in a run."""

from numpyro_dagmix._posterior.base import Posterior
from numpyro_dagmix._posterior.collect import cap_warnings


def bound_caps(posterior: Posterior) -> list[str]:
    found = cap_warnings(posterior.draws, posterior.prior)
    if posterior.settings.get("slots_full"):
        found.append(
            f"The clusters filled all {posterior.state['parents'].shape[1]} slots, so partitions "
            "with more clusters were left out. Raise num_slots if it can be, or choose a prior "
            "with a lower concentration."
        )
    return found
