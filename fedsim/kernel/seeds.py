"""Random streams that depend on what they are for, never on who runs them or when."""

from hashlib import blake2b

import numpy as np


def derive_seed(*parts: str | int) -> int:
    """A 63-bit seed from, for example, the study's seed, a site's name and a purpose."""
    text = "\x1f".join(map(str, parts))
    return int.from_bytes(blake2b(text.encode(), digest_size=8).digest()) >> 1


def generator(*parts: str | int) -> np.random.Generator:
    return np.random.default_rng(derive_seed(*parts))
