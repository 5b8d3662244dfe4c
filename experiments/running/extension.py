"""Whether this code may add to a run that another version began: it must repeat what is stored."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from estimators.arrays import BoolArray
from experiments.running.definitions import engine
from experiments.running.experiment import Experiment
from experiments.running.scoring import Row
from experiments.running.store import Store
from fedsim.errors import InputError

_REPEATED = 3  # replicates of each cell
_TRAFFIC = ("rounds", "bytes", "simulated_seconds")
_LATER_SCORES = ("paths_p_value",)  # which earlier releases did not store
_WORDING = ("warnings", "serious_warnings", "error")


class Replicate(NamedTuple):
    cell: int
    number: int

    def __str__(self) -> str:
        return f"replicate {self.number}"


Running = Callable[[Iterable[Replicate]], Iterable[tuple[Replicate, list[Row]]]]


def repeats_what_is_stored(experiment: Experiment, store: Store, run: Running) -> bool:
    """Run the first stored replicates again. If they agree, the folder becomes this version's."""
    again = [
        Replicate(cell, int(number))
        for cell, done in enumerate(store.done())
        for number in np.flatnonzero(done)[:_REPEATED]
    ]
    differing: set[str] = set()
    for (cell, number), rows in run(again):
        stored = store.replicate(experiment.cells[cell].name, number).to_pydict()
        fresh = store.as_table(rows).to_pydict()
        compared = (x for x in stored if x not in _LATER_SCORES or set(stored[x]) != {None})
        differing |= {name for name in compared if not _agree(stored[name], fresh[name])}
    if differing - {*_TRAFFIC, *_WORDING}:
        return False
    store.manifest.adopt(sorted(differing & set(_TRAFFIC)))
    return True


def cannot_extend(store: Store, done: BoolArray) -> InputError:
    whole = int(np.append(done.all(axis=0), False).argmin())
    summarise = f"Ask for {whole} replicates to summarise what it has, and c" if whole else "C"
    return InputError(
        f"{store.manifest.folder} cannot be extended: its replicates differ from those that this "
        f"code gives. They are from {store.manifest.origin}; this is {engine()}. {summarise}hoose "
        "another folder for new ones."
    )


def _agree(stored: Any, fresh: Any) -> bool:
    if isinstance(stored, list) and isinstance(fresh, list):
        return len(stored) == len(fresh) and all(map(_agree, stored, fresh))
    if isinstance(stored, float) and isinstance(fresh, float):
        return bool(np.isclose(stored, fresh, rtol=1e-6, atol=1e-9, equal_nan=True))
    return bool(stored == fresh)
