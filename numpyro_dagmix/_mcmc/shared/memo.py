"""The scores of the families that have been met, which hold while only the graph moves.

Turning edges round meets the same few families again and again, and a score reads every row.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, UInt32

from numpyro_dagmix._mcmc.shared.families import Scratch
from numpyro_dagmix._mcmc.shared.scoring import Scored, no_scores
from numpyro_dagmix._model.target import on_host
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, fold, put
from numpyro_dagmix._xla.noise import below, substream

ENTRIES_A_COLUMN = 128
PROBES = 7  # entries that are passed over before one is replaced
_SALT, _MULTIPLIER = on_host([0, 0], np.uint32), 0x9E3779B1


class Memo(NamedTuple):
    """A hash table with linear probing."""

    owners: Int[Array, " entry"]  # -1 where there is none
    parents: UInt32[Array, "entry word"]
    scores: Scored

    @classmethod
    def empty(cls, slots: int, width: int, words: int) -> "Memo":
        entries = ENTRIES_A_COLUMN * width
        owners, parents = jnp.full(entries, -1, jnp.int32), jnp.zeros((entries, words), jnp.uint32)
        return cls(owners, parents, no_scores(slots, entries))

    def find(
        self,
        owner: Int[Array, ""],
        parents: bitsets.Set,
        score: Callable[[Scratch], tuple[Scratch, Scored]],
        scratch: Scratch,
    ) -> tuple["Memo", Scratch, Int[Array, ""]]:
        """The table, the scratch space and the entry that holds a family's score.

        Args:
            owner: A number for all else that the score depends on: the child and the strength.
            parents: The family's.
            score: It is called only if the table does not have that family.
            scratch: For `score`.
        """
        # Polynomial hashing: each word has its own odd weight.
        weights = np.full(len(parents), _MULTIPLIER, np.uint32).cumprod(dtype=np.uint32)
        digest = (parents * weights).sum(dtype=jnp.uint32)
        first = below(substream(_SALT, owner), digest, len(self.owners) - PROBES)

        def is_known(entry: Array) -> Array:
            return (at(self.owners, entry) == owner) & (at(self.parents, entry) == parents).all()

        def goes_on(entry: Array) -> Array:
            return (entry < first + PROBES) & (at(self.owners, entry) >= 0) & ~is_known(entry)

        entry = lax.while_loop(goes_on, lambda entry: entry + 1, first)

        def fill(_: Array, memo: Memo, scratch: Scratch) -> tuple[Memo, Scratch]:
            scratch, found = score(scratch)
            new = Memo(owner, parents, found)
            return jax.tree.map(lambda all_, one: put(all_, one, entry), memo, new), scratch

        return *fold(~is_known(entry), fill, self, scratch), entry
