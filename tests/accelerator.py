"""The program that an accelerator gets, run on the CPU."""

from contextlib import contextmanager
from unittest import mock

import jax


@contextmanager
def accelerator_branches():
    """Trace inside this. Functions that were jitted and traced before keep the CPU's branches."""
    with mock.patch.object(
        jax.lax, "platform_dependent", lambda *args, default, cpu: default(*args)
    ):
        yield
