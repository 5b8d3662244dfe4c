"""The reader of a private run. It knows what each candidate would have added to every sum."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from estimators.arrays import FloatArray
from experiments.leaks.population import stand_in
from experiments.leaks.views import View
from fedsim.intake.records import Records
from fedsim.kernel.contributions import Histogram, Total
from fedsim.kernel.steps import Entry, outputs_of
from fedsim.kernel.supplies import Supplies


def noisy_sums(
    view: View, site: str, members: pd.DataFrame, outsiders: pd.DataFrame, reference: pd.DataFrame
) -> tuple[FloatArray, FloatArray]:
    """Scores for members and for outsiders: Σ (c − μ)ᵀ (n C + σ² I)⁻¹ (s − n μ) over each release
    s, where a candidate would add c, and patients at large have the mean μ and the covariance C."""
    stand_ins = [stand_in(site, frame, view.facts) for frame in (members, outsiders, reference)]
    scores = [np.zeros(each.get(Records).rows) for each in stand_ins[:2]]
    for sent in (each for each in view.rounds.values() if site in each.requests):
        step = sent.requests[site].request
        noise = {(x.output, x.key): x.deviation for x in sent.charges[site]}
        released = {name: sent.parts[name][site].value.ravel() for name in noise}
        *candidates, others = (dict(_added(step, each, released)) for each in stand_ins)
        for name, values in others.items():
            mean = values.mean(axis=1)
            count = len(scores[0])
            spread = count * (1 + count / values.shape[1]) * np.atleast_2d(np.cov(values))
            variance = spread + noise[name] ** 2 * np.eye(len(mean))
            direction = np.linalg.solve(variance, released[name] - count * mean)
            for score, own in zip(scores, candidates, strict=True):
                score += direction @ (own[name] - mean[:, None])
    return scores[0], scores[1]


def _added(
    step: Any, supplies: Supplies, released: dict[Any, FloatArray]
) -> Iterator[tuple[Any, FloatArray]]:
    """(entries, rows) for each total and histogram, clipped as the gate would."""
    rows = supplies.get(Records).rows
    for entry in supplies.call(type(step).at_site, step):
        assert isinstance(entry, Entry)
        name = (entry.output, entry.key)
        given = entry.contribution
        if isinstance(given, Histogram):
            values = 1.0 * (given.cells == np.arange(len(released[name]))[:, None])
        elif isinstance(given, Total):
            bound: Any = outputs_of(step)[entry.output].bound
            bound = bound(step)[entry.key] if isinstance(bound(step), Mapping) else bound(step)
            values = given.values.reshape(len(released[name]), -1)
            values = values * bound / np.maximum(np.linalg.norm(values, axis=0), bound)
        else:
            continue
        added = np.zeros((len(values), rows))
        analysed = given.patients < rows
        added[:, given.patients[analysed]] = values[:, analysed]
        yield name, added
