"""The Python entry points."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from secrets import token_hex
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import pandas as pd

from fedsim.coordinator import checkpoint, handshake
from fedsim.coordinator.conduct import open_run, warnings
from fedsim.errors import InputError
from fedsim.federation import Data, Federation, federate
from fedsim.launch import Progress, open_transport, run_federation
from fedsim.protocol.codec import encode
from fedsim.results.document import build_document, patient_flow
from fedsim.results.folder import RESULT_FILES, staged
from fedsim.results.formatting import text_table
from fedsim.results.result import Result, write_files
from fedsim.results.summary import bullets
from fedsim.results.tables import shown_flow
from fedsim.site.sources import FileSource, FrameSource
from fedsim.study.loading import load_study

Source: TypeAlias = str | Path | Data | None


def analyze(
    source: Source = None,
    *,
    study: str | Path | Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **sections: Mapping[str, Any],
) -> Result:
    """Run a federated analysis.

    `source` is a study file, a DataFrame with a site column, or a DataFrame for each site. With
    DataFrames, `study` may give the settings, as a file or a dictionary. Further keywords are
    sections of the study file, laid over it: `analysis={"preset": "textbook"}`.

    With `out` the result is saved there, and an interrupted run resumes. `progress` is called
    with the name of each phase.
    """
    return analyze_federation(federation_from(source, study, sections), out, overwrite, progress)


def analyze_federation(
    federation: Federation, out: str | Path | None, overwrite: bool, progress: Progress | None
) -> Result:
    if out is None:
        temporary = TemporaryDirectory(prefix="fedsim-")
        return _run(federation, Path(temporary.name), temporary, progress)
    with staged(Path(out), RESULT_FILES, overwrite, _fingerprint(federation)) as work:
        result = _run(federation, work, Path(out).resolve(), progress)
        if progress:
            progress("writing the report")
        write_files(result, work)
    return result


@dataclass(frozen=True)
class Check:
    """What stops a study (`problems`), what it should know (`warnings`), and counts by site."""

    problems: list[str]
    warnings: list[str]
    patients: pd.DataFrame

    def summary(self) -> str:
        counts = text_table(self.patients) if len(self.patients) else ""
        verdict = bullets("Problems", self.problems) or "No problem stops this study."
        return "\n\n".join(filter(None, (counts, bullets("Warnings", self.warnings), verdict)))

    def __repr__(self) -> str:
        return self.summary()


def check(
    source: Source = None,
    *,
    study: str | Path | Mapping[str, Any] | None = None,
    **sections: Mapping[str, Any],
) -> Check:
    """Run the handshake of `analyze` alone: every site reads its rows, and nothing is fitted."""
    return check_study(source, study, sections)


def check_study(
    source: Source, study: str | Path | Mapping[str, Any] | None, sections: Mapping[str, Any]
) -> Check:
    problems, run = [], None
    try:
        federation = federation_from(source, study, sections)
        with open_transport(federation) as transport:
            run = open_run(federation.job, transport)
            handshake.handshake(run)
    except InputError as error:
        problems = error.problems
    described = run.findings.descriptions.items() if run else ()
    flow = shown_flow([patient_flow(site, d) for site, d in described if not d.problems])
    return Check(problems, warnings(run) if run else [], flow)


def federation_from(
    source: Source, study: str | Path | Mapping[str, Any] | None, sections: Mapping[str, Any]
) -> Federation:
    if isinstance(source, str | Path):
        if study is not None:
            raise InputError("Give the study file once: as the first argument, or as `study`.")
        return federate(load_study(source, sections))
    frames = source.values() if isinstance(source, Mapping) else [source]
    if source is not None and not all(isinstance(frame, pd.DataFrame) for frame in frames):
        raise InputError(
            "Give a study file or DataFrames first. A dictionary of settings goes in `study`."
        )
    return federate(load_study(study, sections), source)


def _run(federation: Federation, work: Path, home: Any, progress: Progress | None) -> Result:
    job = replace(federation.job, folder=work.resolve())
    outcome = run_federation(replace(federation, job=job), progress or (lambda phase: None))
    return Result(build_document(job, outcome), outcome.estimates, home)


def _fingerprint(federation: Federation) -> str:
    """Changes with anything that could change the numbers. It opens no file."""
    delivery: Any = {
        "network": True,
        "federation": {"backend", "address", "timeout", "retries", "on_site_loss"},
    }
    digest = sha256(federation.job.study.model_dump_json(exclude=delivery).encode())
    digest.update(
        encode(
            [
                version("fedsim-mediation"),
                checkpoint.FORMAT,
                federation.job.learners,
                federation.job.wanted,
            ]
        )
    )
    for source in federation.sources.values():
        if isinstance(source, FrameSource):
            digest.update(pd.util.hash_pandas_object(source.frame).to_numpy().tobytes())
            digest.update(repr(list(source.frame.columns)).encode())
        elif isinstance(source, FileSource) and source.path.exists():
            files = [path.stat() for path in (source.path, source.policy_path) if path.exists()]
            digest.update(repr([(file.st_size, file.st_mtime_ns) for file in files]).encode())
        else:  # a file on another node may have changed unseen
            return token_hex(16)
    return digest.hexdigest()
