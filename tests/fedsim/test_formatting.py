"""Numbers and tables as text."""

from fedsim.formatting import number


def test_small_effects_keep_their_digits():
    assert [number(x) for x in (0.00106123, -3.0912e-7, 0.5, 12345.6)] == [
        "0.00106",
        "-3.09e-07",
        "0.500",
        "12,346",
    ]
