"""Numbers and tables as text."""

from fedsim.formatting import number, size


def test_small_effects_keep_their_digits():
    assert [number(x) for x in (0.00106123, -3.0912e-7, 0.5, 12345.6)] == [
        "0.00106",
        "-3.09e-07",
        "0.500",
        "12,346",
    ]


def test_a_size_that_rounds_up_to_a_thousand_takes_the_next_unit():
    assert [size(x) for x in (999, 999_400, 999_700)] == ["999 B", "999 kB", "1 MB"]
