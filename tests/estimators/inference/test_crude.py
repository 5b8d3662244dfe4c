"""The unadjusted risks, against statsmodels and against their own numerical derivative."""

import numpy as np
import pytest
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

from estimators.inference.crude import Stretch, crude_risk

RNG = np.random.default_rng(0)
TIME = np.round(RNG.exponential(5, 300), 1)
HOW = RNG.choice(3, 300, p=[0.3, 0.5, 0.2]).astype(float)
HORIZONS = np.array([2.0, 6.0])
WHOLE = [Stretch(-np.inf, np.inf, np.ones(300))]


def test_one_kind_of_event_gives_kaplan_meier_and_greenwood():
    found = crude_risk(TIME, 1.0 * (HOW > 0), 1, WHOLE, HORIZONS)
    curve = SurvfuncRight(TIME, HOW > 0)
    last = np.searchsorted(curve.surv_times, HORIZONS, side="right") - 1
    np.testing.assert_allclose(1 - found.value[:, 0], curve.surv_prob[last])
    np.testing.assert_allclose(
        np.linalg.norm(found.influence[:, 0], axis=1), curve.surv_prob_se[last]
    )


def test_two_kinds_give_aalen_johansen():
    curves = CumIncidenceRight(TIME, HOW)
    last = np.searchsorted(curves.times, HORIZONS, side="right") - 1
    found = crude_risk(TIME, HOW, 2, WHOLE, HORIZONS)
    np.testing.assert_allclose(found.value, np.array(curves.cinc).T[last])


@pytest.mark.parametrize("row", [0, 7, 100, 299])
def test_a_rows_influence_is_the_derivative_in_its_weight(row):
    first, second = np.random.default_rng(1).uniform(0.5, 2, (2, 300))
    second[::5] = 0

    def at(factor):
        scale = np.where(np.arange(300) == row, factor, 1.0)
        stretches = [Stretch(-np.inf, 3.0, first * scale), Stretch(3.0, np.inf, second * scale)]
        return crude_risk(TIME, HOW, 2, stretches, HORIZONS)

    slope = (at(1 + 1e-5).value - at(1 - 1e-5).value) / 2e-5
    np.testing.assert_allclose(at(1.0).influence[..., row], slope, atol=1e-9)


def test_a_group_without_events_has_no_risk():
    found = crude_risk(TIME, 0 * HOW, 1, WHOLE, HORIZONS)
    assert not found.value.any() and not found.influence.any()
