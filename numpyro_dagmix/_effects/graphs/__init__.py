"""The paper's estimator: interventions in a fit's graphs."""
