"""The NumPyro kernel, Gibbs block and distributions, and the loop that drives chains."""
