"""Fixed-point numbers in the integers modulo 2¹²⁸, where a mask hides a number completely.

Half of the bits are fractional, so sums are exact to 5e-20 and need no scaling. An array of them
is (2, numbers) of unsigned 64-bit words: the low words, then the high ones.
"""

import numpy as np
from numpy.typing import NDArray

from fedsim.kernel.contributions import Array

Words = NDArray[np.uint64]

LARGEST = 2.0**54
"""Below this, the numbers of 512 sites can be added without wrapping round."""

_ONE = 2.0**64

_LOW_LIMB = 2.0**52
_HIGH_UNIT = _LOW_LIMB * _ONE


def split(values: Array) -> Array:
    """Two numbers (2, the array's shape) for each one, which extends the range to 1e51.

    Without overlap a weight can reach 1e24, and its square is summed. The second is usually zero.
    """
    high = np.rint(values / _LOW_LIMB)
    return np.array([values - high * _LOW_LIMB, high / _ONE])


def rejoin(limbs: Array) -> Array:
    return np.asarray(limbs[0] + limbs[1] * _HIGH_UNIT)


def to_ring(values: Array) -> Words:
    whole = np.rint(values)
    whole += values - whole == 0.5  # so that the fraction lies in [−½, ½), and fits a signed word
    low = np.rint((values - whole) * _ONE).astype(np.int64)
    return np.array([low, whole.astype(np.int64) - (low < 0)]).view(np.uint64)


def from_ring(words: Words) -> Array:
    low, high = words.view(np.int64)
    return (high + (low < 0)) + low / _ONE


def add_into(total: Words, words: Words) -> None:
    low, high = total
    other_low, other_high = words
    low += other_low
    high += other_high
    high += low < other_low  # the carry


def subtract_from(total: Words, words: Words) -> None:
    low, high = total
    other_low, other_high = words
    high -= low < other_low  # the borrow
    high -= other_high
    low -= other_low
