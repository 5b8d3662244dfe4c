"""Storing each estimator's values and covariance: in `result.json`, or if large beside it."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from estimators.arrays import FloatArray
from estimators.inference.block_covariance import MOST_DENSE, BlockCovariance
from estimators.inference.estimate import JointEstimate
from estimators.variance.covariance import pack, unpack
from fedsim.errors import InputError
from fedsim.results.contents.base import Plain
from fedsim.storage.folders import COVARIANCE

RESTORE = "Restore it from a copy, or run the analysis again with --overwrite."


def write_estimates(estimates: Mapping[str, JointEstimate], folder: Path) -> dict[str, Plain]:
    """Gives each one's record for `result.json`. Estimators with equal blocks share them."""
    records = {}
    arrays = dict[str, np.ndarray]()
    stored = dict[str, BlockCovariance]()
    for name, with_area in estimates.items():
        joint = with_area.without_area()
        record: Plain = {"thetas": joint.names, "values": joint.value.tolist()}
        records[name] = record
        covariance = joint.covariance
        if isinstance(covariance, BlockCovariance):
            owner = next((key for key in stored if _same_blocks(stored[key], covariance)), name)
            record |= {"file": COVARIANCE, "blocks": len(covariance.blocks), "blocks_of": owner}
            arrays |= {f"{name}.factor": covariance.factor, f"{name}.border": covariance.border}
            stored.setdefault(owner, covariance)
        elif len(joint.value) > MOST_DENSE:
            arrays[name] = pack(covariance)
            record["file"] = COVARIANCE
        else:
            record["lower_triangle"] = pack(covariance).tolist()
    for name, own in stored.items():
        for number, (positions, block) in enumerate(zip(own.positions, own.blocks, strict=True)):
            arrays |= {
                f"{name}.positions.{number}": positions,
                f"{name}.block.{number}": pack(block),
            }
    if arrays:
        np.savez(folder / COVARIANCE, allow_pickle=False, **arrays)
    return records


def read_estimate(record: Plain, shape: tuple[int, ...], folder: Path, name: str) -> JointEstimate:
    values = np.array(record["values"])
    if "file" not in record:
        covariance = unpack(np.array(record["lower_triangle"]))
        return JointEstimate(tuple(record["thetas"]), shape, values, covariance)
    try:
        with np.load(folder / COVARIANCE) as arrays:
            return JointEstimate(
                tuple(record["thetas"]), shape, values, _read(arrays, record, name)
            )
    except Exception:  # a damaged archive raises errors of many kinds
        raise InputError(f"{folder / COVARIANCE} is missing or damaged. {RESTORE}") from None


def _read(
    arrays: Mapping[str, np.ndarray], record: Plain, name: str
) -> FloatArray | BlockCovariance:
    size = len(record["values"])
    if "blocks" not in record:
        return unpack(arrays[name].reshape(size * (size + 1) // 2))
    owner = record["blocks_of"]
    numbers = range(record["blocks"])
    return BlockCovariance(
        tuple(arrays[f"{owner}.positions.{number}"] for number in numbers),
        tuple(unpack(arrays[f"{owner}.block.{number}"]) for number in numbers),
        arrays[f"{name}.factor"],
        arrays[f"{name}.border"].reshape(-1, size),
    )


def _same_blocks(first: BlockCovariance, second: BlockCovariance) -> bool:
    return all(map(np.array_equal, first.blocks, second.blocks))
