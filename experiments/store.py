"""A run folder: the experiment that it holds, and its replicates as Parquet."""

import io
import json
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from secrets import token_hex
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from estimators.arrays import BoolArray
from experiments.experiment import Cell, Experiment
from fedsim.errors import InputError
from fedsim.storage import write_atomically

RUN_FORMAT = 1
MANIFEST = "experiment.json"
_NUMBERS = pa.list_(pa.float64())
SCHEMA = pa.schema(
    {
        **dict.fromkeys(("cell", "estimator", "effect", "error"), pa.string()),
        **dict.fromkeys(("replicate", "rounds", "bytes", "sources_left_out"), pa.int64()),
        **dict.fromkeys(("estimate", "se", "truth", "level", "simulated_seconds"), pa.float64()),
        **dict.fromkeys(("pair_estimate", "pair_se", "pair_truth"), _NUMBERS),
        **dict.fromkeys(("plugin", "corrected", "p_value", "true_component"), _NUMBERS),
        **dict.fromkeys(("component", "warnings"), pa.list_(pa.string())),
        **dict.fromkeys(
            ("unconverged", "band_covers", "rmst_covers", "bootstrap_covers"), pa.bool_()
        ),
    }
)


class Store:
    """Opening one refuses, and leaves untouched, a folder that holds anything else."""

    def __init__(self, folder: Path, experiment: Experiment, schema: pa.Schema = SCHEMA) -> None:
        self._parts, self._experiment, self._schema = folder / "replicates", experiment, schema
        manifest = folder / MANIFEST
        if manifest.exists():
            _require_same(folder, manifest, experiment)
        elif any(not path.name.endswith(".part") for path in folder.iterdir()):
            raise InputError(
                f"{folder} is not empty, and holds no experiment. Choose another folder."
            )
        else:
            record = {
                "format": RUN_FORMAT,
                "version": version("fedsim-mediation"),
                **experiment.identity,
            }
            write_atomically(manifest, json.dumps(record, indent=1))
        self._parts.mkdir(exist_ok=True)

    def done(self) -> BoolArray:
        """Which (cells, replicates) are stored."""
        names = pd.Index([cell.name for cell in self._experiment.cells])
        result = np.zeros((len(names), self._experiment.replicates), dtype=bool)
        for part in self._files():
            keys = _read(part, ["cell", "replicate"])
            keys = keys[keys.replicate < result.shape[1]]
            result[names.get_indexer(keys.cell), keys.replicate] = True
        return result

    def write(self, rows: Sequence[dict[str, Any]]) -> None:
        if rows:
            buffer = io.BytesIO()
            pq.write_table(pa.Table.from_pylist(list(rows), self._schema), buffer)
            write_atomically(self._parts / f"{token_hex(8)}.parquet", buffer.getvalue())

    def everything(self) -> pd.DataFrame:
        """All rows, in the order of cells and replicates."""
        rows = pd.concat([_read(part, self._schema.names) for part in self._files()])
        rows = rows[rows.replicate < self._experiment.replicates]
        place = pd.Index([cell.name for cell in self._experiment.cells]).get_indexer(rows.cell)
        return rows.iloc[np.lexsort((rows.replicate, place))].reset_index(drop=True)

    def effects(self, cell: Cell) -> list[str]:
        """The study's effects, or the quantities that its plug-in protocol has given so far."""
        if not cell.runs_plugin:
            return cell.study.effects
        stored = [_read(part, ["cell", "replicate", "effect"]).dropna() for part in self._files()]
        own = pd.concat(stored).query("cell == @cell.name").sort_values("replicate", kind="stable")
        return list(own.effect.unique()) or ["none"]

    def read(self, cell: str, effect: str | None) -> pd.DataFrame:
        """One effect of one cell, or with None its failures, in the order of replicates."""
        columns = [name for name in SCHEMA.names if name != "warnings"]
        tables = [SCHEMA.empty_table().select(columns)]
        wanted = pc.field("effect") == effect if effect else pc.field("error").is_valid()
        wanted &= (pc.field("cell") == cell) & (pc.field("replicate") < self._experiment.replicates)
        tables += [
            pq.ParquetFile(part).read(columns, use_threads=False).filter(wanted)
            for part in self._files()
        ]
        return pa.concat_tables(tables).to_pandas().sort_values("replicate", kind="stable")

    def _files(self) -> list[Path]:
        return sorted(self._parts.glob("*.parquet"))


def _read(part: Path, columns: list[str]) -> pd.DataFrame:
    try:
        return pq.ParquetFile(part).read(columns).to_pandas()
    except (OSError, pa.ArrowException):
        raise InputError(
            f"{part} is damaged. Delete it, and its replicates will be run again."
        ) from None


def _require_same(folder: Path, manifest: Path, experiment: Experiment) -> None:
    try:
        stored = json.loads(manifest.read_text())
        newer = stored["format"] > RUN_FORMAT
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{manifest} is not an experiment's record. Choose another folder."
        ) from None
    if newer:
        raise InputError(f"{folder} was written by a later fedsim. Upgrade to open it.")
    differing = [key for key, value in experiment.identity.items() if stored.get(key) != value]
    if differing:
        raise InputError(
            f"{folder} holds another experiment (it differs in: {', '.join(differing)}). Repeat "
            f"the settings in its {MANIFEST} to resume it, or choose another folder."
        )
