"""One treatment and one outcome: the question, the effects and their checks."""
