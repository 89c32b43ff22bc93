"""The paper's effects, by intervention in each cluster's network."""
