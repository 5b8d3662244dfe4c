"""The demo's table of the truth."""

import pytest

from experiments.demo import run_demo

QUICK = {"effects": ["nie1"], "estimators": ["onestep"], "curves": False, "preset": "textbook"}


def shown(folder, analysis=None, **sections):
    settings = {"analysis": QUICK | (analysis or {}), "federation": {"backend": "local"}}
    return run_demo(folder, settings | sections, lambda phase: None)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "truth"), [("survival", "1.98"), ("risk", "-1.98")])
def test_the_truth_is_on_the_scale_of_the_estimates(tmp_path, scale, truth):
    table = shown(tmp_path, {"scale": scale}).partition("The known truth")[2]
    assert table.splitlines()[2].split()[:3] == ["One-step", "nie1", truth]


@pytest.mark.slow
def test_no_truth_is_shown_for_a_mediator_that_is_made_anew(tmp_path):
    derive = {"methotrexate": {"column": "methotrexate", "cuts": [0.5]}}
    assert "known truth" not in shown(tmp_path, derive=derive)
