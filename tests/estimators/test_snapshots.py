"""The numbers that may improve have not changed by accident."""

import json

import numpy as np
import pytest

from tests.support.snapshots import CASES, FILE, snapshot


@pytest.mark.parametrize("name", CASES)
def test_they_are_as_stored(name):
    stored = json.loads(FILE.read_text())[name]
    np.testing.assert_allclose(snapshot(name), stored, rtol=1e-6, atol=1e-8)
