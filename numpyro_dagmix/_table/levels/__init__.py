"""From typed columns to levels and codes."""
