"""The one-shot protocol."""

import numpy as np
import pandas as pd
import pytest

from tests.support.cohorts import analyze, cohort, effect, numbers, warned


def test_in_the_one_shot_protocol_each_source_answers_once_with_valid_errors(tmp_path):
    data = cohort(6000)
    result = analyze(data, tmp_path, federation={"protocol": "oneshot"}, analysis={"bootstrap": 0})
    ledger = pd.read_json(tmp_path / "ledger.jsonl", lines=True).query("phase != 'handshake'")
    assert ledger.sender.value_counts()[["p", "q"]].tolist() == [1, 1]
    assert warned(result, "assumes")
    full = analyze(data)
    for name in ("nie1", "total"):
        once, wanted = effect(result, "oneshot", name), effect(full, "tmle", name)
        assert once["estimate"] == pytest.approx(wanted["estimate"], abs=wanted["se"] / 2)
        np.testing.assert_allclose(once["pairs_se"], wanted["pairs_se"], rtol=0.15)


def test_a_source_of_mediators_alone_takes_no_part_in_the_outcome_sources_masks():
    rows = cohort(3000, tuple("tpqr"))
    sections = {"federation": {"protocol": "oneshot"}, "data": {"outcome_sources": ["p", "q"]}}
    masked = analyze(rows, **sections)
    plain = analyze(rows, privacy={"secure": False}, **sections)
    np.testing.assert_allclose(masked.curves().se, plain.curves().se, atol=1e-9)
    np.testing.assert_allclose(numbers(masked), numbers(plain), atol=1e-9)
