"""Writing `result.json`, and reading it back. docs/results.md describes the format."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from estimators.estimand.effects import COMPETING
from estimators.inference.estimate import JointEstimate
from fedsim.errors import InputError
from fedsim.kernel.ledger import DAMAGE
from fedsim.results.contents.base import Plain
from fedsim.results.contents.whole import MediationContents, PluginContents
from fedsim.results.document.build import RESULT_FORMAT
from fedsim.results.document.covariance_file import RESTORE, read_estimate
from fedsim.storage.folders import RESULT


class StoredResult(NamedTuple):
    """`document` is as it was read, less the covariances. A plug-in protocol has no `estimates`."""

    document: Plain
    contents: MediationContents | PluginContents
    estimates: dict[str, JointEstimate]


def write_document(document: Plain, folder: Path) -> None:
    text = json.dumps(document, ensure_ascii=False, allow_nan=False)
    (folder / RESULT).write_text(text, encoding="utf-8")


def with_covariances(document: Plain, records: Mapping[str, Plain]) -> Plain:
    """The document as it is stored: each estimator's entry has its record of `write_estimates`."""

    def of_event(event: Plain, prefix: str) -> Plain:
        entries = {
            name: entry | {"covariance": records[prefix + name]}
            for name, entry in event["estimators"].items()
        }
        return event | {"estimators": entries}

    stored = of_event(document, "")
    if "competing" in document:
        stored["competing"] = of_event(document["competing"], COMPETING)
    return stored


def read_result(path: Path) -> StoredResult:
    try:
        document = json.loads(path.read_text(encoding="utf-8"))
        if document["format"] > RESULT_FORMAT:
            raise InputError(f"{path} was written by a later fedsim. Upgrade to open it.")
        if "quantities" in document:
            return StoredResult(document, PluginContents.model_validate(document), {})
        shape = tuple(len(document[f"{role}_sources"]) for role in document["roles"])
        estimates = {
            name: read_estimate(entry.pop("covariance"), shape, path.parent, name)
            for name, entry in _entries(document).items()
        }
        return StoredResult(document, MediationContents.model_validate(document), estimates)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except DAMAGE:
        raise InputError(f"{path} is not a whole fedsim result. {RESTORE}") from None


def _entries(document: Plain) -> Plain:
    """Each estimator's, for either event."""
    competing = document.get("competing", {}).get("estimators", {})
    return document["estimators"] | {COMPETING + name: entry for name, entry in competing.items()}
