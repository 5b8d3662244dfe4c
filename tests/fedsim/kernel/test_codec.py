"""Messages as bytes."""

import numpy as np
import pytest

from fedsim.kernel.codec import encode


def test_only_declared_classes_can_be_encoded(data):
    for value in (data, print, np.array(["text"], dtype=object)):
        with pytest.raises((TypeError, KeyError)):
            encode(value)
