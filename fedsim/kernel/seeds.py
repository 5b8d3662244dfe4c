"""Random streams that depend on what they are for, never on who runs them or when."""

from hashlib import blake2b
from itertools import count
from secrets import token_bytes

import numpy as np


def derive_seed(*parts: str | int) -> int:
    """A 63-bit seed from, for example, the study's seed, a site's name and a purpose."""
    text = "\x1f".join(map(str, parts))
    return int.from_bytes(blake2b(text.encode(), digest_size=8).digest()) >> 1


def generator(*parts: str | int) -> np.random.Generator:
    return np.random.default_rng(derive_seed(*parts))


class Tokens:
    """Numbers that name a run and its sessions, and need not be secret.

    They are random. With a `run` they follow from that, so that it can be replayed byte for byte.
    """

    def __init__(self, run: str | None = None) -> None:
        self._run = run
        self._drawn = count()

    def draw(self, size: int) -> bytes:
        if self._run is None:
            return token_bytes(size)
        return blake2b(f"{self._run} {next(self._drawn)}".encode(), digest_size=size).digest()
