"""A slice of the sweep. `scripts/sweep.py` runs every allowed pair of options."""

import pytest

from tests.sweep import options
from tests.sweep.studies import build
from tests.sweep.verdicts import judge

QUICK = [case for case in options.random_cases(2, 12) if not options.COSTLY & set(case.items())]
THIN = options.thin_cases(2, 24)


@pytest.mark.parametrize(
    ("number", "case"),
    [*enumerate(QUICK), *(pytest.param(*x, marks=pytest.mark.slow) for x in enumerate(THIN, 100))],
    ids=lambda given: str(options.changed(given) if isinstance(given, dict) else given),
)
def test_no_case_has_a_fault(number, case):
    verdicts, _ = judge(build(case, [2, number]))
    assert not [verdict for verdict in verdicts if verdict.kind.is_fault]
