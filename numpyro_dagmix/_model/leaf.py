"""The type of an array in a pytree that both the host and compiled code hold."""

from typing import Any

Leaf = Any  # a NumPy array on the host, and a JAX one in compiled code: no one type covers both
