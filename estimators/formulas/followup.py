"""One stage of follow-up, evaluated with fitted hazards on one set of rows."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from estimators.arrays import BoolArray, FloatArray
from estimators.estimand.chain import ChainLink
from estimators.estimand.nuisance import Nuisance
from estimators.formulas.incidence import Exits, incidence, incidence_residual
from estimators.formulas.survival import hazard_residual, survival
from estimators.formulas.weights import SMALLEST_UNCENSORED
from estimators.nuisances.prediction import Predictor
from estimators.nuisances.risk_sets import RiskSets, risk_sets


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Arrays are (units…, the stage's intervals, rows), or by horizon where that is said.

    `probability` gives a fitted model's predictions, with the binary mediator set if one is given.
    `competing` says which event θ is about. With `at_points`, what is by horizon is by the layout's
    points instead.
    """

    link: ChainLink
    competing: bool
    predictor: Predictor
    probability: Callable[[Nuisance, int | None], FloatArray]
    at_points: bool = False

    @property
    def has_two_events(self) -> bool:
        return self.predictor.spec.chain.competing

    def exits(self, mediator: int | None = None) -> Exits:
        """Without a competing event, both are λ."""
        first = self.probability(self.link.model("hazard"), mediator)
        if not self.has_two_events:
            return Exits(first, first)
        second = self.probability(self.link.model("hazard", competing=True), mediator)
        return Exits.of(first, second, self.competing)

    def uncensored(self) -> FloatArray:
        """G before each interval, untruncated."""
        return survival(self.probability(self.link.model("censoring"), None))

    def inverse_uncensored(self) -> FloatArray:
        floor = SMALLEST_UNCENSORED if self.predictor.spec.truncate else 1e-12
        return 1.0 / np.maximum(self.uncensored(), floor)

    def risk(self) -> RiskSets:
        """Who is at risk in each interval, and who has either event."""
        at_risk, first = self._risk(competing=False)
        return RiskSets(at_risk, first | self._risk(True).outcome if self.has_two_events else first)

    def own_events(self) -> BoolArray:
        return self._risk(self.competing).outcome

    def spared(self, mediator: int | None = None) -> FloatArray:
        """By horizon, the chance of not having θ's event in this stage: S, or 1 − F."""
        exits = self.exits(mediator)
        spared = 1.0 - incidence(exits) if self.has_two_events else survival(exits.own)
        return self.at_horizons(spared, before=1.0)

    def spared_residual(self) -> FloatArray:
        """By horizon."""
        exits = self.exits()
        inverse = self.inverse_uncensored()
        risk = self.risk()
        if not self.has_two_events:
            return self.at_horizons(hazard_residual(exits.own, inverse, risk))
        return -self.at_horizons(incidence_residual(exits, inverse, risk, self.own_events()))

    def passing(self) -> FloatArray:
        """The chance of coming through the stage free of both events, as (units…, 1, rows)."""
        return np.prod(1.0 - self.exits().either, axis=-2, keepdims=True)

    def passing_residual(self) -> FloatArray:
        return hazard_residual(self.exits().either, self.inverse_uncensored(), self.risk())[
            ..., -1:, :
        ]

    def at_horizons(self, by_interval: FloatArray, before: float = 0.0) -> FloatArray:
        """A horizon past the stage has the value at its end, and one ahead of it has `before`."""
        layout = self.predictor.layout
        start = self.link.start
        intervals = self._intervals
        places = [min(max(point - start, 1), intervals) - 1 for point in layout.points]
        result = by_interval.take(places, axis=-2)
        result[..., : bisect_right(layout.points, start), :] = before
        return result if self.at_points or layout.area is None else layout.from_points @ result

    @property
    def _intervals(self) -> int:
        return (self.link.stop or self.predictor.layout.horizons[-1]) - self.link.start

    def _risk(self, competing: bool) -> RiskSets:
        rows = self.predictor.rows
        columns = self.predictor.layout.columns
        return risk_sets(self.link.model("hazard", competing), rows, columns, self._intervals)
