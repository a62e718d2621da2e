"""Names for the kinds of value that pass between layers. Nothing here imports JAX."""

from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import jax

# Where a function knows which it has, it says `np.ndarray` or `jax.Array`.
Array: TypeAlias = "np.ndarray | jax.Array"  # on the host or on a device, as `xp` decides
Numeric: TypeAlias = "Array | float"  # a value that may or may not differ between draws
Namespace: TypeAlias = ModuleType  # `numpy` or `jax.numpy`, always called `xp`

# No checker can follow these two.
Raw: TypeAlias = Any  # as it came from YAML, JSON or a user's call, before `files.fields` has checked it
Tree: TypeAlias = Any  # a JAX pytree or one of its leaves, whose shape its own program knows
