import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedsim.disclosure.counts import (
    FEW,
    is_small,
    margin,
    protected_at_risk,
    protected_table,
    round_down,
)
from fedsim.disclosure.outcomes import EVENT, OutcomeCell, OutcomeCounts

quick = settings(max_examples=200, derandomize=True, deadline=None)
large = st.integers(20, 300)


@quick
@given(large, large, large, st.integers(3, 11))
def test_a_table_and_its_margin_are_the_same_whatever_a_small_cell_holds(total, a, b, min_cell):
    """The arms' sizes are public, so the large cell beside a small one must not follow it."""
    tables = [
        protected_table(np.array([[a, b], [total - few, few]]), min_cell)
        for few in range(1, min_cell)
    ]
    released = {(*table.ravel(), *margin(table, min_cell)) for table in tables}
    assert len(released) == 1 and tables[0][1, 1] == FEW


@quick
@given(large, st.integers(0, 2))
def test_the_numbers_at_risk_do_not_show_the_first_few_to_leave(total, when):
    def at_risk(few):
        leaving = np.zeros((1, 4), dtype=int)
        leaving[0, [when, -1]] = few, total - few
        return tuple(protected_at_risk(leaving, 5).ravel())

    assert len(set(map(at_risk, range(1, 5)))) == 1


def test_a_table_without_a_small_cell_is_exact_and_so_is_its_margin():
    counts = np.array([[7, 0, 103], [5, 12, 96]])
    np.testing.assert_array_equal(protected_table(counts, 5), counts)
    np.testing.assert_array_equal(margin(counts, 5), [12, 12, 199])


def test_a_count_that_is_rounded_down_is_a_lower_bound_within_a_factor_of_two():
    assert [round_down(count, 5) for count in (0, 1, 4, 5, 9, 10, 39, 40)] == [
        0,
        FEW,
        FEW,
        5,
        5,
        10,
        20,
        40,
    ]


@pytest.mark.parametrize("seed", range(40))
def test_every_bloc_has_enough_and_every_site_with_a_few_is_in_one(seed):
    rng = np.random.default_rng(seed)
    sites = list("ABCDEFGH")
    cells = [OutcomeCell(EVENT, arm) for arm in (0, 1)]
    true = rng.choice([0, 1, 3, 4, 6, 30], (2, len(sites)))
    true[:, -1] = 30
    told = {
        cell: {site: round_down(int(count), 5) for site, count in zip(sites, line, strict=True)}
        for cell, line in zip(cells, true, strict=True)
    }
    blocs = OutcomeCounts(told, dict.fromkeys(sites, 5)).blocs(sites)
    places = [[sites.index(site) for site in bloc] for bloc in blocs]
    members = [place for bloc in places for place in bloc]
    assert len(members) == len(set(members))
    assert set(np.flatnonzero(is_small(true, 5).any(axis=0))) <= set(members)
    assert not any(is_small(true[:, bloc].sum(axis=1), 5).any() for bloc in places)
