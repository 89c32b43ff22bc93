"""A study before sampling: its arms, its outcome and its baseline columns."""
