"""The result of an analysis."""

import json
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from estimators.arrays import FloatArray
from estimators.covariance import pack, unpack
from estimators.inference.estimate import Thetas, normal_quantile
from fedsim.errors import InputError
from fedsim.results import formatting, tables, wording
from fedsim.results.document import FORMAT
from fedsim.results.effects import Plain
from fedsim.results.folder import COVARIANCE, RESULT, RESULT_FILES, staged
from fedsim.results.summary import summarize
from fedsim.transport.ledger import LEDGER, PAYLOADS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CELLS_IN_JSON = 700


class Result:
    """Made by `fedsim.analyze` or `Result.load`. `document` holds the contents of `result.json`.

    Where a method takes an estimator or an effect, the default is the one the summary leads with.
    """

    def __init__(self, document: Plain, thetas: dict[str, Thetas], folder: Any) -> None:
        self.document = document
        self._thetas = thetas
        self._folder = folder  # holds the ledger: a path, or a temporary folder to keep alive

    @property
    def warnings(self) -> list[str]:
        return list(self.document["warnings"])

    def summary(self) -> str:
        return summarize(self.document)

    def tidy(self) -> pd.DataFrame:
        """One row for each estimator and effect: the weighted mean over sources."""
        return tables.tidy(self.document)

    def confint(self, level: float | None = None) -> pd.DataFrame:
        """Wald limits by estimator and effect, at the study's level unless another is given."""
        level = self.document["level"] if level is None else level
        if not 0 < level < 1:
            raise InputError("`level` must lie between 0 and 1, such as 0.95.")
        table = self.tidy().set_index(["estimator", "effect"])
        half = normal_quantile(level) * table.se
        return pd.DataFrame({"lower": table.estimate - half, "upper": table.estimate + half})

    def pairs(self) -> pd.DataFrame:
        """One row for each estimator, effect and combination of sources."""
        return tables.pairs(self.document)

    def heterogeneity(self) -> pd.DataFrame:
        return tables.heterogeneity(self.document)

    def curves(self) -> pd.DataFrame:
        """Survival curves and effects at each grid point, with intervals and bands."""
        return tables.over_time(self.document)

    def covariance(self, estimator: str | None = None, effect: str | None = None) -> FloatArray:
        """The covariance of an effect's pairs, in the order of `pairs()`."""
        estimator, effect = self._choose(estimator, effect)
        return self._thetas[estimator].pairs(effect).covariance

    def plot_forest(
        self, by: str = "outcome", estimator: str | None = None, effect: str | None = None
    ) -> "Figure":
        """An effect by "outcome", "mediator" or "later_mediator" source."""
        from fedsim.results.plots import forest_by_source

        if by not in self.document["roles"]:
            raise InputError(f"`by` must be one of {', '.join(self.document['roles'])}.")
        return forest_by_source(self.document, by, *self._choose(estimator, effect))

    def plot_pairs(self, estimator: str | None = None, effect: str | None = None) -> "Figure":
        from fedsim.results.plots import heat_map

        return heat_map(self.document, *self._choose(estimator, effect))

    def plot_curves(self, estimator: str | None = None, effect: str | None = None) -> "Figure":
        from fedsim.results.plots import curves

        if not self.document["times"]:
            raise InputError("This result has no curves. Set `analysis.curves = true`.")
        return curves(self.document, *self._choose(estimator, effect))

    def plot_balance(self) -> "Figure":
        from fedsim.results.plots import balance

        if "balance" not in self.document["diagnostics"]:
            raise InputError("Balance needs covariates, and an estimator with mediator weights.")
        return balance(self.document)

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write the output folder. With `overwrite`, an earlier result moves to a subfolder."""
        with staged(Path(folder), RESULT_FILES, overwrite) as work:
            source = ledger_folder(self)
            if (source / LEDGER).exists():
                shutil.copy(source / LEDGER, work)
            if (source / PAYLOADS).exists():
                shutil.copytree(source / PAYLOADS, work / PAYLOADS)
            write_files(self, work)

    @classmethod
    def load(cls, folder: str | Path) -> "Result":
        """Open an output folder, or its `result.json`."""
        path = Path(folder) / RESULT if Path(folder).is_dir() else Path(folder)
        try:
            document = json.loads(path.read_text(encoding="utf-8"))
            if document["format"] > FORMAT:
                raise InputError(f"{path} was written by a later fedsim. Upgrade to open it.")
            shape = tuple(len(document[f"{role}_sources"]) for role in document["roles"])
            thetas = {
                name: _read_thetas(entry.pop("covariance"), shape, path.parent, name)
                for name, entry in document["estimators"].items()
            }
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is not a whole fedsim result: {error!r}.") from None
        return cls(document, thetas, path.parent.resolve())

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from fedsim.results.report import notebook_view

        return notebook_view(self.document)

    def _choose(self, estimator: str | None, effect: str | None) -> tuple[str, str]:
        first_estimator, first_effect = wording.leading(self.document)
        estimator, effect = estimator or first_estimator, effect or first_effect
        entries = self.document["estimators"]
        if effect not in entries.get(estimator, {}).get("effects", {}):
            raise InputError(
                f"This result has the estimators {', '.join(entries)} and the effects "
                f"{', '.join(entries[first_estimator]['effects'])}. Choose among them."
            )
        return estimator, effect


def ledger_folder(result: Result) -> Path:
    return result._folder if isinstance(result._folder, Path) else Path(result._folder.name)


def write_files(result: Result, folder: Path) -> None:
    """Write all but the ledger, `result.json` last."""
    from fedsim.results.report import analysis_report

    document, large, entries = result.document, {}, {}
    for name, thetas in result._thetas.items():
        record: Plain = {"thetas": thetas.names, "values": thetas.value.tolist()}
        if len(thetas.value) > _MOST_CELLS_IN_JSON:
            large[name], record["file"] = pack(thetas.covariance), COVARIANCE
        else:
            record["lower_triangle"] = pack(thetas.covariance).tolist()
        entries[name] = document["estimators"][name] | {"covariance": record}
    if large:
        np.savez(folder / COVARIANCE, allow_pickle=False, **large)
    (folder / "pairs.csv").write_text(formatting.csv_text(result.pairs()), encoding="utf-8")
    (folder / "report.html").write_text(analysis_report(document, folder), encoding="utf-8")
    text = json.dumps(document | {"estimators": entries}, ensure_ascii=False, allow_nan=False)
    (folder / RESULT).write_text(text, encoding="utf-8")


def _read_thetas(record: Plain, shape: tuple[int, ...], folder: Path, name: str) -> Thetas:
    if "file" in record:
        with np.load(folder / COVARIANCE) as arrays:
            packed = arrays[name]
    else:
        packed = np.array(record["lower_triangle"])
    return Thetas(tuple(record["thetas"]), shape, np.array(record["values"]), unpack(packed))
