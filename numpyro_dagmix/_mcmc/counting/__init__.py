"""The fast forms of the counts and the marginal likelihood, for scalar loops."""
