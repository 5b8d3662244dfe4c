"""Region studies: each site as the target in turn, and each source left out in turn."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from experiments.fanout import Lost, fan_out
from fedsim.api import Source, federation_from
from fedsim.coordinator.conduct import conduct
from fedsim.coordinator.run import Job
from fedsim.errors import FedsimError, InputError
from fedsim.federation import Federation
from fedsim.launch import finish, open_actors
from fedsim.results import formatting, wording
from fedsim.results.folder import staged
from fedsim.results.summary import bullets
from fedsim.transport.ledger import LEDGER, PAYLOADS, BufferedLedger, FileLedger
from fedsim.transport.runtime import ray_runtime

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from experiments.simulation import Counting

FORMAT = 1
_FILES = ("regions.csv", "regions.png", "report.html", LEDGER, PAYLOADS)
_COLUMNS = [
    "analysis",
    "site",
    "estimator",
    "effect",
    "estimate",
    "se",
    "lower",
    "upper",
    "sources",
    "error",
    "warnings",
]


@dataclass(frozen=True, eq=False)
class Regions:
    """`table` is `regions.csv`. Its `analysis` is "main", "target" or "leave_out"."""

    table: pd.DataFrame

    def summary(self) -> str:
        estimator, effect = self._leading()
        title = (
            f"{wording.EFFECTS[effect]} by {wording.ESTIMATORS[estimator]}, as a difference in "
            "survival:"
        )
        parts = [
            f"{title}\n{formatting.text_table(self._shown())}",
            bullets("Failed", self._failures()),
        ]
        return "\n\n".join(filter(None, parts))

    def plot(self) -> "Figure":
        from experiments.plots import regions_plot

        return regions_plot(self.table, *self._leading())

    def __repr__(self) -> str:
        return self.summary()

    def _leading(self) -> tuple[str, str]:
        done = self.table.dropna(subset="estimate")
        return wording.leading_estimator(set(done.estimator)), done.effect.iloc[0]

    def _shown(self) -> pd.DataFrame:
        estimator, effect = self._leading()
        rows = self.table[(self.table.estimator == estimator) & (self.table.effect == effect)]
        cells = [
            (
                r.analysis.replace("_", " "),
                r.site,
                formatting.number(r.estimate),
                formatting.interval((r.lower, r.upper)),
                int(r.sources),
            )
            for r in rows.itertuples()
        ]
        return pd.DataFrame(cells, columns=["Analysis", "Site", "Estimate", "Interval", "Sources"])

    def _failures(self) -> list[str]:
        return [
            f"{r.analysis} {r.site}: {r.error}"
            for r in self.table.dropna(subset="error").itertuples()
        ]

    def _write(self, folder: Path) -> None:
        from fedsim.results.figures import render
        from fedsim.results.page import Section, page

        plot, warned = (
            self.plot(),
            self.table.drop_duplicates(["analysis", "site"])[["analysis", "site", "warnings"]],
        )
        (folder / "regions.png").write_bytes(render(plot, "png"))
        sections = [
            Section("Estimates").figure(plot, "Forest plot of the analyses").table(self._shown()),
            Section("Warnings")
            .bullets(self._failures())
            .table(warned.fillna(""), "Warnings of each analysis"),
        ]
        lead = (
            "Each site is the target in turn, and each source is left out in turn. The analyses "
            "share their data."
        )
        (folder / "report.html").write_text(
            page("Region study", [lead], sections), encoding="utf-8"
        )
        (folder / "regions.csv").write_text(
            formatting.csv_text(self.table.assign(format=FORMAT)), encoding="utf-8"
        )


def regions(
    source: Source = None,
    *,
    study: str | Path | Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    cpus: int | None = None,
    progress: "Counting | None" = None,
    **sections: Mapping[str, Any],
) -> Regions:
    """Vary the target and the sources of a study. The arguments are those of `fedsim.analyze`."""
    return run_regions(federation_from(source, study, sections), out, overwrite, cpus, progress)


def run_regions(
    federation: Federation,
    out: str | Path | None,
    overwrite: bool,
    cpus: int | None,
    progress: "Counting | None",
) -> Regions:
    """Each analysis has its own coordinator in a Ray task. On Ray they share the site actors."""
    study, jobs = federation.job.study, dict(_variations(federation.job))
    with ExitStack() as stack:
        work = stack.enter_context(staged(Path(out), _FILES, overwrite)) if out else None
        ray, handles = stack.enter_context(ray_runtime(study.federation.address, cpus)), None
        if study.federation.backend == "ray":
            handles = stack.enter_context(open_actors(federation))
        ledger = FileLedger(work, study.privacy.keep_payloads) if work else None
        analyse = partial(_analyse, jobs, federation.sources if handles is None else {})
        found: dict[tuple[str, str], list[dict[str, Any]]] = {}
        results = fan_out(ray, analyse, [(key, handles) for key in jobs], cpus)
        for (key, _), result in stack.enter_context(closing(results)):
            found[key], entries = (
                ([{"error": result.cause}], []) if isinstance(result, Lost) else result
            )
            if ledger:
                for entry, payload in entries:
                    ledger.record(entry | {"analysis": " ".join(key)}, payload)
                ledger.flush()
            if progress:
                progress(len(found), len(jobs))
        rows = [{"analysis": key[0], "site": key[1], **row} for key in jobs for row in found[key]]
        result = Regions(pd.DataFrame(rows, columns=_COLUMNS))
        if result.table.estimate.isna().all():
            raise InputError(f"Every analysis failed. The planned one: {rows[0]['error']}")
        if work:
            result._write(work)
    return result


def _variations(job: Job) -> Iterator[tuple[tuple[str, str], Job]]:
    """A displaced target becomes a source, which it can be if it has the columns."""

    def without(site: str, *added: str) -> tuple[tuple[str, ...], ...]:
        return tuple((*(s for s in sites if s != site), *added) for sites in job.wanted)

    yield ("main", job.target), job
    for site in job.sites[1:]:
        yield (
            ("target", site),
            replace(job, target=site, wanted=without(site, job.target), optional=(job.target,)),
        )
    for site in job.sites[1:]:
        yield ("leave_out", site), replace(job, wanted=without(site))


def _analyse(
    jobs: Mapping[Any, Job], sources: dict[str, Any], item: tuple[Any, Any]
) -> tuple[list[dict[str, Any]], list[Any]]:
    from fedsim.transport.actors import RayTransport
    from fedsim.transport.base import LocalTransport

    job, handles = jobs[item[0]], item[1]
    transport = (
        RayTransport(handles)
        if handles
        else LocalTransport(Federation(job, sources).makers(in_one_process=True))
    )
    ledger = BufferedLedger(job.study.privacy.keep_payloads)
    try:
        outcome = finish(conduct(job, transport, ledger))
    except FedsimError as error:
        return [{"error": str(error)}], ledger.entries
    serving = {site for sites in outcome.plan.members.values() for site in sites}
    rows = []
    for name, thetas in outcome.estimates.items():
        for effect in job.study.effects:
            curve = thetas.over_time(effect)
            values = [
                x[-1] for x in (curve.value, curve.se, *curve.interval(job.study.analysis.level))
            ]
            row = dict(zip(_COLUMNS[2:9], [name, effect, *values, len(serving)], strict=True))
            rows.append(row | {"warnings": " ".join(outcome.warnings)})
    return rows, ledger.entries
