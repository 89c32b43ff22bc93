"""Whether a run has converged, and the words for it."""
