"""A covariance in blocks does what the dense one does."""

import numpy as np

from estimators.inference.block_covariance import BlockCovariance, leading_factor

RNG = np.random.default_rng(0)


def made_up():
    """Two θ of four pairs each, and their two means."""
    positions = np.array([0, 1, 4, 5]), np.array([1, 3, 5, 7])
    blocks = tuple(root @ root.T for root in RNG.normal(size=(2, 4, 6)))
    border = RNG.normal(size=(2, 10))
    border[1, 8] = border[0, 9]
    return BlockCovariance(positions, blocks, RNG.normal(size=(8, 3)), border)


def test_differences_restrictions_and_means():
    first, second, extra = made_up(), made_up(), RNG.normal(size=(10, 2))
    dense, contrast = first.dense(), np.hstack([np.eye(4), -np.eye(4), np.zeros((4, 2))])
    np.testing.assert_allclose(
        first.of_difference(slice(0, 4), slice(4, 8)), contrast @ dense @ contrast.T
    )
    kept = np.array([4, 5, 6, 7, 9])
    np.testing.assert_allclose(first.restricted(kept).dense(), dense[np.ix_(kept, kept)])
    np.testing.assert_allclose(first.between_means(np.array([9, 8])), dense[:7:-1, :7:-1])
    mean = BlockCovariance.mean_of([first, second], extra).dense()
    np.testing.assert_allclose(mean, (dense + second.dense()) / 2 + extra @ extra.T)


def test_a_leading_factor_holds_all_of_a_matrix_of_its_rank():
    columns = RNG.normal(size=(30, 5)) @ RNG.normal(size=(5, 500))
    factor = leading_factor(columns[:, :2], columns[:, 2:], 5)
    np.testing.assert_allclose(factor @ factor.T, columns @ columns.T, atol=1e-7)
