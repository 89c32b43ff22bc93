"""Reading tables and coding them as integers."""
