"""Discrete laws with a hidden cause U, their exact quantities, and data with their frequencies."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

import fedsim

KINDS = ["hazard", "censoring", "treatment", "missingness", "membership", "nested"]
SATURATED = {kind: {"kind": "glm", "interactions": 6} for kind in KINDS}


@dataclass
class HiddenLaw:
    """Axes are named by letters: s for sites with the target first, k and p for sources, a for
    arms, and l, u and m for the covariate, the hidden cause and the mediator."""

    covariate: np.ndarray  # sl
    hidden: np.ndarray  # slu
    treated: np.ndarray  # kl
    mediator: np.ndarray  # kalum
    survival: np.ndarray  # kalum
    reaching: np.ndarray | None = None  # kal: the chance of passing a landmark, if there is one

    @classmethod
    def drawn(cls, rng, sources=2, modifier=False):
        """U causes the mediator; or as a `modifier` it does not, and differs in the target."""

        def binary(*shape):
            chance = rng.uniform(0.15, 0.85, shape)
            return np.stack([1 - chance, chance], axis=-1)

        hidden = binary(sources + 1, 2) if modifier else binary(1, 2).repeat(sources + 1, axis=0)
        mediator = binary(sources, 2, 2, 2)
        mediator = mediator[:, :, :, [0, 0]] if modifier else mediator
        survival = rng.uniform(0.15, 0.85, (sources, 2, 2, 2, 2))
        return cls(
            binary(sources + 1), hidden, rng.uniform(0.3, 0.7, (sources, 2)), mediator, survival
        )

    def group(self):
        """The law of (l, u, m) among each source's treated."""
        joint = np.einsum(
            "kl,klu,kl,klum->klum",
            self.covariate[1:],
            self.hidden[1:],
            self.treated * self._reaching()[:, 1],
            self.mediator[:, 1],
        )
        return joint / joint.sum(axis=(1, 2, 3), keepdims=True)

    def representer(self):
        """α that sees U, as kplum."""
        shift = self.mediator[:, 1] - self.mediator[:, 0]
        wanted = np.einsum("l,lu,plum->plum", self.covariate[0], self.hidden[0], shift)
        passing = self._reaching()[:, 1, None, :, None, None]
        return passing * wanted[None] / self.group()[:, None]

    def _reaching(self):
        return np.ones((len(self.treated), 2, 2)) if self.reaching is None else self.reaching

    def without_hidden(self, values):
        """The mean over U within each source's group, of k…lum."""
        group = self.group().reshape(len(values), *[1] * (values.ndim - 4), 2, 2, 2)
        return (group * values).sum(axis=-2, keepdims=True) / group.sum(axis=-2, keepdims=True)

    def truth(self):
        return np.einsum(
            "klum,kplum,klum->kp", self.group(), self.representer(), self.survival[:, 1]
        )

    def outcome_strength(self):
        long, group = self.survival[:, 1], self.group()
        short = self.without_hidden(long)
        explained, left = (
            (group * x).sum(axis=(1, 2, 3)) for x in ((long - short) ** 2, short * (1 - short))
        )
        return explained / left

    def weight_strength(self, long):
        squares = [
            np.einsum("klum,kplum->kp", self.group(), x**2 + 0 * long)
            for x in (long, self.without_hidden(long))
        ]
        return squares[0] / squares[1] - 1

    def rows(self, size):
        cells = [("t", x, *[np.nan] * 4, self.covariate[0, x]) for x in (0, 1)]
        for k, x, a, m, event in product(range(len(self.treated)), *[(0, 1)] * 4):
            arm = self.treated[k, x] if a else 1 - self.treated[k, x]
            outcome = 1 - self.survival[k, a, x, :, m] if event else self.survival[k, a, x, :, m]
            chance = self.hidden[k + 1, x] @ (self.mediator[k, a, x, :, m] * outcome)
            share, passes = self.covariate[k + 1, x] * arm * chance, self._reaching()[k, a, x]
            cells.append((f"s{k}", x, a, m, 1, event, share * passes))
            cells.append((f"s{k}", x, a, np.nan, 0.5, 1, share * (1 - passes)))
        table = pd.DataFrame(cells, columns=["site", "l", "a", "m", "time", "event", "chance"])
        return table.loc[table.index.repeat((size * table.pop("chance")).round())]

    def analyze(self, size=6000):
        study = {
            "data": {"site": "site", "target": "t"},
            "variables": {
                "treatment": "a",
                "mediators": ["m"],
                "time": "time",
                "event": "event",
                "covariates": ["l"],
            },
            "followup": {"grid": [1]},
            "analysis": {"preset": "textbook", "estimators": ["onestep"], "effects": ["nie1"]},
            "learners": SATURATED,
            "federation": {"backend": "local"},
        }
        if self.reaching is not None:
            study["followup"] |= {"landmark": 0.5, "early_events": "include"}
        return fedsim.analyze(self.rows(size), study=study)
