"""The rows of a simulated run, and other rows like them that a reader may compare with."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from estimators.cohort import Cohort
from experiments.running.experiment import Cell
from fedsim.intake.holdings import Holdings
from fedsim.intake.instructions import Reading
from fedsim.intake.loaders import FrameLoader
from fedsim.kernel.policy import Policy, PolicyFile
from fedsim.kernel.seeds import generator
from fedsim.kernel.supplies import SharedState, SiteName, Supplies
from fedsim.run.deployment import deploy

Frames = dict[str, pd.DataFrame]

_REFERENCE_ROWS = 2000
_MOST_REFERENCE_DRAWS = 10


def draw_sites(cell: Cell, rng: np.random.Generator, sizes: Sequence[int] = ()) -> Frames:
    """A table for each site. The sources are cut down to `sizes`, which they take in turn."""
    deployment = deploy(cell.study, cell.scenario.draw(rng))
    frames = {
        site: loader.frame
        for site, loader in deployment.loaders.items()
        if isinstance(loader, FrameLoader)
    }
    for site, size in zip(deployment.job.sources, cycle(sizes), strict=False):
        frames[site] = frames[site].sample(min(size, len(frames[site])), random_state=rng)
    return frames


@dataclass(frozen=True)
class Population:
    """`outsiders` are as many as the `members`, and `reference` is a larger sample still."""

    members: Frames
    outsiders: Frames
    reference: Frames

    @classmethod
    def draw(cls, cell: Cell, index: int, sizes: Sequence[int]) -> "Population":
        rng = generator(cell.dataset(index))
        members = draw_sites(cell, rng, sizes)
        outsiders = draw_sites(cell, rng, sizes)
        draws = [draw_sites(cell, rng)]
        fewest = min(map(len, draws[0].values()))
        more = min(_REFERENCE_ROWS // max(fewest, 1), _MOST_REFERENCE_DRAWS)
        draws += [draw_sites(cell, rng) for _ in range(more)]
        reference = {site: pd.concat([each[site] for each in draws]) for site in members}
        return cls(members, outsiders, reference)


def stand_in(site: str, frame: pd.DataFrame, facts: Mapping[Any, Any], **given: Any) -> Supplies:
    """All that a site's steps are supplied with, for some rows and a party's facts.

    Its rows are taken as they are. What is `given` stands in for what the site would make.
    """
    state = SharedState(facts)
    state[Reading.__name__] = replace(state[Reading.__name__], verbatim=True)
    own: dict[Any, Any] = {SiteName: site, Policy: state[Policy.__name__], PolicyFile: PolicyFile()}
    own[Holdings] = Holdings(site, FrameLoader(frame, "."))
    return Supplies(state, own | {type(value): value for value in given.values()})


def encoded(site: str, frame: pd.DataFrame, facts: Mapping[Any, Any]) -> Cohort:
    return stand_in(site, frame, facts).get(Cohort)


def joined(first: Cohort, second: Cohort) -> Cohort:
    """With the first imputation of any blanks."""
    names = (field.name for field in fields(Cohort) if field.default is MISSING)
    parts = (np.concatenate([getattr(x, name) for x in (first, second)], axis=-1) for name in names)
    return replace(Cohort(*parts), patient=np.arange(len(first) + len(second)))
