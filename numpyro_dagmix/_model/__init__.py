"""The mathematics: the paper's equations, the priors and the constraints."""
