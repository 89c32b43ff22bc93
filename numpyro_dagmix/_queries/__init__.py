"""What the draws of a mixture say: groups, graphs, networks, predictions and effects."""
