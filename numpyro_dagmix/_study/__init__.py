"""A study of one treatment and one outcome, whose baseline columns are the mixture."""
