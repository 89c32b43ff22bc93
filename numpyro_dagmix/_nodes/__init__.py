"""The kinds of node: how a column depends on its parents."""
