"""Which kind of node each column of a table is."""

import numpy as np
from jaxtyping import Int

from numpyro_dagmix._nodes.categorical import Categorical
from numpyro_dagmix._nodes.node import Node
from numpyro_dagmix._nodes.numeric import Numeric
from numpyro_dagmix._nodes.scales import is_numeric
from numpyro_dagmix._table.table import Table


def nodes_of(table: Table) -> tuple[tuple[Node, ...], Int[np.ndarray, " column"]]:
    """The kinds of node that a table has, and each column's place among them."""
    numeric = is_numeric(table)
    most_levels = int(np.max(np.array(table.num_levels)[~numeric], initial=4))
    # A power of two, so that like tables share a compiled sweep.
    categorical = Categorical(1 << (most_levels - 1).bit_length())
    present, kinds = np.unique(numeric, return_inverse=True)
    return tuple(Numeric() if in_numbers else categorical for in_numbers in present), kinds
