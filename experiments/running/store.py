"""A run folder's replicates, as Parquet."""

import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from secrets import token_hex
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from estimators.arrays import BoolArray
from experiments.running.experiment import Cell, Experiment
from experiments.running.manifest import Manifest
from fedsim.errors import InputError
from fedsim.storage.atomic import write_atomically

_NUMBERS = pa.list_(pa.float64())
_OPTIONAL = {  # which the parts of an earlier release may lack
    **dict.fromkeys(("widening", "seed_se"), pa.float64()),
    "pair_widening": _NUMBERS,
    "subgroup_measure": pa.list_(pa.string()),
    "subgroup_value": _NUMBERS,
    "population_covers": pa.bool_(),
    **dict.fromkeys(("population_width", "new_site_covers", "new_site_width"), pa.float64()),
    "paths_p_value": pa.float64(),
    "serious_warnings": pa.int64(),
}
LATER_LEAKAGE_COUNTS = ("guessed", "right", "right_without", "opened", "breaches")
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
        **_OPTIONAL,
    }
)
_NAMING = ("cell", "replicate", "estimator", "effect", "party", "site", "reader")
_LOST = "its worker was lost"  # format 1 stored a failure of the machines so


class Store:
    """A replicate that is stored twice, as by copying files between folders, counts once."""

    def __init__(self, folder: Path, experiment: Experiment, schema: pa.Schema = SCHEMA) -> None:
        self.manifest = Manifest(folder, experiment)
        self._parts = folder / "replicates"
        self._experiment = experiment
        self._schema = schema
        self._cells = pd.Index([cell.name for cell in experiment.cells])
        self._counted: dict[Path, BoolArray] | None = None
        self._parts.mkdir(exist_ok=True)

    def done(self, with_lost: bool = False) -> BoolArray:
        """Which (cells, replicates) are stored."""
        result = np.zeros((len(self._cells), self._experiment.replicates), dtype=bool)
        for table in self._tables(["cell", "replicate", "error"]):
            keys = table.to_pandas()
            keys = keys if with_lost else keys[~_were_lost(keys)]
            result[self._cells.get_indexer(keys.cell), keys.replicate] = True
        return result

    def write(self, rows: Sequence[dict[str, Any]]) -> None:
        if rows:
            buffer = io.BytesIO()
            self._counted = None
            pq.write_table(self.as_table(rows), buffer, write_page_checksum=True)
            write_atomically(self._parts / f"{token_hex(8)}.parquet", buffer.getvalue())

    def as_table(self, rows: Sequence[dict[str, Any]]) -> pa.Table:
        return pa.Table.from_pylist(list(rows), self._schema)

    def everything(self) -> pd.DataFrame:
        """All rows, in the order of cells and replicates."""
        rows = pa.concat_tables(self._tables(self._schema.names)).to_pandas()
        place = self._cells.get_indexer(rows.cell)
        return rows.iloc[np.lexsort((rows.replicate, place))].reset_index(drop=True)

    def effects(self, cell: Cell) -> list[str]:
        """The study's effects, or the quantities that its plug-in protocol has given so far."""
        if not cell.runs_plugin:
            effects = cell.study.effects_and_parts
            return [prefix + effect for prefix in cell.study.event_prefixes for effect in effects]
        stored = pa.concat_tables(self._tables(["cell", "replicate", "effect"])).to_pandas()
        own = stored.dropna().query("cell == @cell.name").sort_values("replicate", kind="stable")
        return list(own.effect.unique()) or ["none"]

    def read(self, cell: str, effect: str | None) -> pd.DataFrame:
        """One effect of one cell, or with None its failures, in the order of replicates."""
        columns = [name for name in SCHEMA.names if name != "warnings"]
        wanted = pc.field("effect") == effect if effect else pc.field("error").is_valid()
        wanted &= pc.field("cell") == cell
        rows = pa.concat_tables(table.filter(wanted) for table in self._tables(columns))
        return rows.to_pandas().sort_values("replicate", kind="stable")

    def replicate(self, cell: str, index: int) -> pa.Table:
        wanted = (pc.field("cell") == cell) & (pc.field("replicate") == index)
        return pa.concat_tables(table.filter(wanted) for table in self._tables(self._schema.names))

    def _tables(self, columns: list[str]) -> Iterator[pa.Table]:
        """The rows that count, file by file."""
        if self._counted is None:
            self._counted = self._choose_rows()
        yield self._schema.empty_table().select(columns)
        for part, counted in self._counted.items():
            if counted.any():
                yield self._read(part, columns).filter(counted)

    def _choose_rows(self) -> dict[Path, BoolArray]:
        """Each replicate's rows in the first file that has its result."""
        naming = [name for name in _NAMING if name in self._schema.names]
        taken = np.zeros((len(self._cells), self._experiment.replicates), dtype=bool)
        counted: dict[Path, BoolArray] = {}
        waiting = [(part, False) for part in sorted(self._parts.glob("*.parquet"))]
        for part, lost in waiting:
            keys = self._read(part, [*naming, "error"]).to_pandas()
            cell = self._cells.get_indexer(keys.cell)
            replicate = keys.replicate.to_numpy()
            own = (cell >= 0) & (replicate < taken.shape[1]) & (_were_lost(keys) == lost)
            own &= ~keys.duplicated(naming).to_numpy()
            own[own] = ~taken[cell[own], replicate[own]]
            taken[cell[own], replicate[own]] = True
            counted[part] = own | counted.get(part, False)
            if not lost and _were_lost(keys).any():
                waiting.append((part, True))
        return counted

    def _read(self, part: Path, columns: list[str]) -> pa.Table:
        try:
            table = pq.ParquetFile(part, page_checksum_verification=True).read(
                columns, use_threads=False
            )
            absent = set(columns) - set(table.column_names)
            for name in absent & {*_OPTIONAL, *LATER_LEAKAGE_COUNTS}:
                table = table.append_column(name, pa.nulls(len(table)))
            return table.select(columns).cast(self._schema.empty_table().select(columns).schema)
        except (OSError, ValueError, KeyError, pa.ArrowException):
            raise InputError(
                f"{part} is damaged. Delete it, and its replicates will be run again."
            ) from None


def _were_lost(keys: pd.DataFrame) -> BoolArray:
    return np.array([str(error).startswith(_LOST) for error in keys.error], dtype=bool)
