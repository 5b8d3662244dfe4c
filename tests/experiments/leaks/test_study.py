"""A leakage study through the runner."""

import pandas as pd
import pytest

import experiments
from experiments.leaks.planted import ATTACKS
from fedsim import InputError

SMALL = {"sizes": [60, 100], "parameters": {"n": 1500}, "followup": {"horizon": 2}}


@pytest.mark.slow
def test_it_compares_sizes_and_settings_resumes_and_keeps_its_folder_to_itself(ray, tmp_path):
    first, counts = experiments.leakage(out=tmp_path, replicates=1, **SMALL), []
    found = experiments.leakage(
        out=tmp_path, replicates=2, progress=lambda *c: counts.append(c), **SMALL
    )
    assert counts[0] == (2, 4) and set(first.table.replicates) == {1} and not len(found.failures)
    assert set(ATTACKS) <= set(found.table.reader) and "lone dropout" in found.summary()
    worst = found.worst().query("party == 'coordinator' and site != 'target'")
    assert set(worst.cell) == {"privacy.secure=True", "privacy.secure=False"}
    assert (
        set(worst.patients) == {60, 100}
        and set(worst.replicates) == {2}
        and worst.auc.notna().all()
    )
    assert len(pd.read_csv(tmp_path / "leakage.csv")) == len(found.table)
    assert "AUC" in (tmp_path / "report.html").read_text() and "peer site" in found.summary()
    with pytest.raises(InputError, match="holds another experiment"):
        experiments.leakage(out=tmp_path, **SMALL | {"sizes": [60]})
    with pytest.raises(InputError, match="holds another experiment"):
        experiments.simulate("small_sites", out=tmp_path)
