"""The rows of a simulated run, and other rows like them that a reader may compare with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from estimators.cohort import Cohort
from experiments.running.experiment import Cell
from fedsim.intake.holdings import Holdings
from fedsim.intake.loaders import FrameLoader
from fedsim.kernel.policy import Policy, PolicyFile
from fedsim.kernel.seeds import generator
from fedsim.kernel.site.blurring import Blur
from fedsim.kernel.supplies import SharedState, SiteName, Supplies
from fedsim.run.deployment import deploy

Frames = dict[str, pd.DataFrame]

_OF_ONE_COHORT = ("imputed", "stands_for")
_REHEARSALS = 4
_REFERENCE_ROWS = 2000
_MOST_REFERENCE_DRAWS = 10


def population_of(cell: Cell, index: int, sizes: Sequence[int]) -> "Population":
    """The sources are cut down to `sizes`, which they take in turn."""
    rng = generator(cell.dataset(index))
    sources = deploy(cell.study, cell.scenario.draw(rng)).job.sources

    def draw() -> Frames:
        loaders = deploy(cell.study, cell.scenario.draw(rng)).loaders
        return {site: x.frame for site, x in loaders.items() if isinstance(x, FrameLoader)}

    def cut(frames: Frames) -> Frames:
        return frames | {
            site: frames[site].sample(min(size, len(frames[site])), random_state=rng)
            for site, size in zip(sources, cycle(sizes), strict=False)
        }

    return Population.draw(draw, cut)


@dataclass(frozen=True)
class Population:
    """`outsiders` are as many as the `members`, and so is each set of `rehearsals`. `reference` is
    a larger sample still."""

    members: Frames
    outsiders: Frames
    reference: Frames
    rehearsals: tuple[Frames, ...]

    @classmethod
    def draw(cls, draw: Callable[[], Frames], cut: Callable[[Frames], Frames]) -> "Population":
        """From a source of fresh tables, and a way to cut them down to size."""
        members, outsiders, *rehearsals = (cut(draw()) for _ in range(2 + _REHEARSALS))
        draws = [draw()]
        more = min(
            _REFERENCE_ROWS // max(min(map(len, draws[0].values())), 1), _MOST_REFERENCE_DRAWS
        )
        draws += [draw() for _ in range(more)]
        reference = {site: pd.concat([each[site] for each in draws]) for site in members}
        return cls(members, outsiders, reference, tuple(rehearsals))


def stand_in(site: str, frame: pd.DataFrame, facts: Mapping[Any, Any], **given: Any) -> Supplies:
    """All that a site's steps are supplied with, for some rows and a party's facts.

    What is `given` stands in for what the site would make. The party lacks its secret, so there is
    no blur.
    """
    state = SharedState(facts)
    own: dict[Any, Any] = {SiteName: site, Policy: state[Policy.__name__], PolicyFile: PolicyFile()}
    own |= {Holdings: Holdings(site, FrameLoader(frame, "."), simulated=True), Blur: Blur()}
    return Supplies(state, own | {type(value): value for value in given.values()})


def encoded(site: str, frame: pd.DataFrame, facts: Mapping[Any, Any]) -> Cohort:
    return stand_in(site, frame, facts).get(Cohort)


def joined(first: Cohort, second: Cohort) -> Cohort:
    """With the first imputation of any blanks, and without weights for missed blocks."""
    parts = {
        name: np.concatenate([part, getattr(second, name)], axis=-1)
        for name, part in vars(first).items()
        if part is not None and getattr(second, name) is not None and name not in _OF_ONE_COHORT
    }
    return replace(Cohort(**parts), patient=np.arange(len(first) + len(second)))
