"""A study before sampling: its question, arms, outcome and features."""
