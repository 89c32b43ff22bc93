"""The two entry points, their results, and every question that can be asked of the draws."""
