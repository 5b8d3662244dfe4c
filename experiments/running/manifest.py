"""A run folder's record of the experiment that it holds, and of the code that computed it."""

import json
import sys
from pathlib import Path
from typing import Any

import fedsim
from experiments.running.definitions import engine
from experiments.running.experiment import Experiment
from fedsim.errors import InputError
from fedsim.kernel.ledger import DAMAGE
from fedsim.storage.atomic import write_atomically
from fedsim.storage.locks import LOCK

RUN_FORMAT = 2
MANIFEST = "experiment.json"
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"  # whose bytecode is in the digest


class Manifest:
    """Opening one refuses, and leaves untouched, a folder that holds anything else."""

    def __init__(self, folder: Path, experiment: Experiment) -> None:
        self.folder = folder
        self._path = folder / MANIFEST
        self._experiment = experiment
        self._record: dict[str, Any] = {}
        if self._path.exists():
            self._read()
        elif any(not path.name.endswith((".part", LOCK)) for path in folder.iterdir()):
            raise InputError(
                f"{folder} is not empty, and holds no experiment. Choose another folder."
            )
        else:
            self.adopt([])

    @property
    def is_current(self) -> bool:
        """Whether this very code is known to give the stored replicates."""
        return self._record.get("engine") == engine() and self._record.get("python") == _PYTHON

    @property
    def origin(self) -> str:
        return str(self._record.get("engine") or f"fedsim {self._record.get('version')}")

    @property
    def mixed(self) -> list[str]:
        """Measures of traffic in which its replicates differ, since two versions ran them."""
        return list(self._record.get("mixed", []))

    def adopt(self, mixed: list[str]) -> None:
        """Record that this code may add replicates. That also brings format 1 up to date."""
        self._record = {
            "format": RUN_FORMAT,
            "version": fedsim.__version__,
            "engine": engine(),
            "python": _PYTHON,
            "definitions": self._experiment.definitions,
            "mixed": sorted({*self.mixed, *mixed}),
            **self._experiment.identity,
        }
        write_atomically(self._path, json.dumps(self._record, indent=1))

    def _read(self) -> None:
        try:
            stored = self._record = json.loads(self._path.read_text(encoding="utf-8"))
            newer = stored["format"] > RUN_FORMAT
        except DAMAGE:
            raise InputError(
                f"{self._path} is not an experiment's record. Restore it, or choose another folder."
            ) from None
        if newer:
            raise InputError(f"{self.folder} was written by a later fedsim. Upgrade to open it.")
        experiment = self._experiment
        differing = [key for key, value in experiment.identity.items() if stored.get(key) != value]
        if stored.get("python") == _PYTHON and stored.get("definitions") != experiment.definitions:
            differing = [key for key in differing if key != "code"]
            differing.append("the code of its scenario or plug-ins, or a value that they use")
        if differing:
            raise InputError(
                f"{self.folder} holds another experiment (it differs in: {', '.join(differing)}). "
                f"Repeat the settings in its {MANIFEST}, with the same code, to resume it; or "
                "choose another folder."
            )
