"""Ways to turn each of the disclosure rules off, for tests of the attacks that they stop."""

from contextlib import contextmanager

import numpy as np
import pytest

from estimators.formulas.evaluation import Evaluation
from fedsim.disclosure.curves import CurvePoints
from fedsim.disclosure.outcomes import SiteOutcomes
from fedsim.intake import holdings, secret
from fedsim.intake.cohort import completion
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.phases import Setbacks
from fedsim.kernel.site import blurring
from fedsim.privacy.safe import RunSecret
from fedsim.protocols.at_site import disclosure, simplified
from fedsim.protocols.full.paths import steps as paths
from fedsim.protocols.handshake import agreement, small_cells
from fedsim.protocols.handshake.sources import hiding, units
from fedsim.protocols.handshake.steps.eligibility import Eligibility


def _as_if_never_there(federation, job, descriptions, setbacks):
    others = {site: each for site, each in descriptions.items() if site not in setbacks.thin}
    return small_cells.settle_small_cells(federation, job, others, Setbacks())


_IN_THE_GATE = [
    (SiteOutcomes, "first_exposed", lambda *_: None),
    (disclosure, "rests_on_a_few", lambda *_: False),
]
"""The gate's own check of the threshold. It would refuse whatever the planning lets through, so a
rule that plans for the threshold is turned off together with it."""

RULES = {
    "weights": [
        (blurring, "WEIGHT_NOISE", 1e-6),
        (secret, "count_deviation", lambda min_cell: 0.0),
    ],
    "entries": [(blurring, "ENTRY_NOISE", 0.0)],
    "moments": [(blurring.Blur, "moments", lambda *_: (0.0, 0.0))],
    "notes": [(RunSecret, "is_as_before", lambda *_: True)],
    "farewell": [(Federation, "end", lambda *_: None)],
    "safe points": [(hiding, "safe_points", lambda points, *_: CurvePoints(tuple(points)))],
    "no curve": [(Evaluation, "where_reported", lambda self, residual: residual)],
    "threshold": [(small_cells, "counts_by_cell", lambda *_: {}), *_IN_THE_GATE],
    "few censorings": [(simplified, "is_small", lambda *_: False), *_IN_THE_GATE],
    "mean weights": [(units, "mean_weights", lambda *_: ())],
    "rounded rows": [(SiteOutcomes, "count_as_released", lambda self, rows: len(np.unique(rows)))],
    "noisy counts": [(blurring, "count_deviation", lambda min_cell: 0.0)],
    "top-coding": [(paths, "top_coded", lambda squares, min_cell: squares)],
    "scaled weights": [(holdings, "hide_weights_of_rare_outcomes", lambda records, *_: records)],
    "dominant weight": [
        (completion, "has_dominant_weight", lambda *_: False),
        (Eligibility, "_has_dominant_weight", lambda *_: False),
    ],
    "partners leave": [(agreement, "settle_small_cells", _as_if_never_there)],
}


@contextmanager
def turned_off(*rules):
    """Turn some of the `RULES` off within a block."""
    with pytest.MonkeyPatch.context() as patch:
        for rule in rules:
            for change in RULES[rule]:
                patch.setattr(*change)
        yield
