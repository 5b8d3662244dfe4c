"""Fixed-point arithmetic, against Python's exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedsim.privacy import ring


@given(st.lists(st.floats(-1e15, 1e15), min_size=1, max_size=8), st.integers(0, 2**32))
def test_a_sum_is_exact_whatever_masks_pass_through_it(values, seed):
    mask = np.random.default_rng(seed).integers(2**64, size=(2, 1), dtype=np.uint64)
    total = mask.copy()
    for value in values:
        ring.add_into(total, ring.to_ring(np.array([value])))
    ring.subtract_from(total, mask)
    exact = float(sum(map(Fraction, values)))
    assert ring.from_ring(total)[0] == pytest.approx(exact, rel=3e-16, abs=3e-19)


@given(st.floats(-1e50, 1e50))
def test_a_split_number_keeps_its_digits(value):
    limbs = ring.split(np.array(value))
    assert np.abs(limbs).max() < ring.LARGEST
    assert ring.rejoin(ring.from_ring(ring.to_ring(limbs))) == pytest.approx(
        value, rel=3e-16, abs=1e-19
    )
