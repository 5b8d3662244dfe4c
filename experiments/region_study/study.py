"""Region studies: each site as the target in turn, and each source left out in turn."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from estimators.estimand.effects import OUTCOME
from experiments.running.fanout import fan_out
from fedsim import formatting
from fedsim.api import StudyOrData, deployment_from
from fedsim.errors import FedsimError, InputError, MachineError
from fedsim.formatting import bullets
from fedsim.intake.loaders import Loader
from fedsim.kernel.coordinator.phases import finish
from fedsim.kernel.coordinator.transport import Transport
from fedsim.kernel.ledger import BranchLedger, Ledger
from fedsim.protocols.findings import Findings
from fedsim.protocols.job import Job
from fedsim.results import wording
from fedsim.run.conduct import conduct
from fedsim.run.deployment import Deployment
from fedsim.run.launch import import_for_actors, open_actors
from fedsim.run.rehearsal import find_blocs
from fedsim.storage.folders import LEDGER, PAYLOADS, staged
from fedsim.transports.local import LocalTransport
from fedsim.transports.runtime import ray_runtime

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from experiments.simulation.study import Counting

REGIONS_FORMAT = 1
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
    "risks",
    "scale",
]
_RISK = (
    "A region study takes sums with and without each site, so masking does not hide a site's part "
    "from the coordinator. A site's policy can forbid that."
)


class Variation(NamedTuple):
    analysis: str
    site: str


class _Task(NamedTuple):
    variation: Variation
    handles: dict[str, Any] | None  # of the site actors, on Ray
    ledger: Any  # the actor that keeps it, where there is a folder

    def __str__(self) -> str:
        return f"the analysis '{' '.join(self.variation)}'"


@dataclass(frozen=True, eq=False)
class Regions:
    """`table` is `regions.csv`. Its `analysis` is "main", "target" or "leave_out"."""

    table: pd.DataFrame

    def summary(self) -> str:
        """The leading effect in each analysis, as the command line prints it."""
        estimator, effect = self._leading()
        title = (
            f"{wording.EFFECT_TITLES[effect]} by {wording.estimator_title(estimator)}, as a "
            f"difference in {self.table.scale.dropna().iloc[0]}:"
        )
        parts = [
            f"{title}\n{formatting.text_table(self._readable())}",
            bullets("Failed", self._failures()),
            bullets("Privacy", [_RISK]),
        ]
        return "\n\n".join(filter(None, parts))

    def plot(self) -> "Figure":
        """A forest plot of the same."""
        from experiments.region_study.plots import regions_plot

        return regions_plot(self.table, *self._leading())

    def __repr__(self) -> str:
        return self.summary()

    def _leading(self) -> tuple[str, str]:
        done = self.table.dropna(subset="estimate")
        return wording.leading_estimator(set(done.estimator)), done.effect.iloc[0]

    def _readable(self) -> pd.DataFrame:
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
        from fedsim.results.report.figures import render
        from fedsim.results.report.page import Section, page

        plot = self.plot()
        warned = self.table.drop_duplicates(["analysis", "site"])[["analysis", "site", "warnings"]]
        (folder / "regions.png").write_bytes(render(plot, "png"))
        sections = [
            Section("Estimates")
            .figure(plot, "Forest plot of the analyses")
            .table(self._readable()),
            Section("Warnings")
            .bullets(self._failures())
            .table(warned.fillna(""), "Warnings of each analysis"),
            Section("Privacy").text(_RISK),
        ]
        lead = (
            "Each site is the target in turn, and each source is left out in turn. The analyses "
            "share their data."
        )
        (folder / "report.html").write_text(
            page("Region study", [lead], sections), encoding="utf-8"
        )
        (folder / "regions.csv").write_text(
            formatting.csv_text(self.table.assign(format=REGIONS_FORMAT)), encoding="utf-8"
        )


def regions(
    source: StudyOrData = None,
    *,
    study: str | Path | Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    cpus: int | None = None,
    progress: "Counting | None" = None,
    **sections: Mapping[str, Any],
) -> Regions:
    """Take each source as the target in turn, and leave each out in turn.

    Args:
        source: A study file, a DataFrame with a site column, or a DataFrame for each site.
        study: With DataFrames, the settings: a study file or a dictionary.
        out: A folder to save the table, plot, report and ledger in.
        overwrite: Move an earlier result in `out` to a subfolder, in place of refusing.
        cpus: Use at most this many cores.
        progress: Is called with the count of analyses done, and the total.
        **sections: Sections of the study file, laid over it.

    Example:
        >>> list(experiments.regions(rows, study=study).table.analysis.unique())
        ['main', 'target', 'leave_out']
    """
    return run_regions(deployment_from(source, study, sections), out, overwrite, cpus, progress)


def run_regions(
    deployment: Deployment,
    out: str | Path | None,
    overwrite: bool,
    cpus: int | None,
    progress: "Counting | None",
) -> Regions:
    """Each analysis has its own coordinator in a Ray task. On Ray they share the site actors."""
    if deployment.job.protocol:
        raise InputError(
            "A region study varies a mediation analysis. Remove `federation.protocol`."
        )
    if deployment.job.is_one_cohort:
        raise InputError("A region study compares sites. Name their column in `data.site`.")
    if deployment.job.study.privacy.epsilon is not None:
        raise InputError(
            "A region study would spend each site's budget many times over. Remove "
            "`privacy.epsilon`, or run the analyses that you need one by one."
        )
    study = deployment.job.study
    planned = replace(deployment.job, in_region_study=True)
    with ExitStack() as stack:
        work = stack.enter_context(staged(Path(out), _FILES, overwrite)) if out else None
        ray = stack.enter_context(ray_runtime(study.federation.address, cpus, import_for_actors))
        handles = None
        if study.federation.backend == "ray":
            handles = stack.enter_context(open_actors(deployment))
        from fedsim.transports.actors import ledger_actor

        ledger = (
            stack.enter_context(ledger_actor(work, study.privacy.keep_payloads)) if work else None
        )
        loaders = (
            {} if handles else {site: deployment.loaders[site] for site in deployment.job.sites}
        )
        blocs = []
        if study.analysis.preset == "auto":
            counting = _Task(Variation("main", "counts"), handles, ledger)
            transport = _transport_of(counting, planned, loaders)
            blocs = find_blocs(planned, transport, _ledger_of(counting, planned))
        jobs = {name: _with_whole_blocs(job, blocs) for name, job in _variations(planned)}
        found: dict[Variation, list[dict[str, Any]]] = {}
        tasks = [_Task(variation, handles, ledger) for variation in jobs]
        results = fan_out(ray, partial(_analyse, jobs, loaders), tasks, cpus)
        for task, answer in stack.enter_context(closing(results)):
            found[task.variation] = answer
            if progress:
                progress(len(found), len(jobs))
        rows = [variation._asdict() | row for variation in jobs for row in found[variation]]
        result = Regions(pd.DataFrame(rows, columns=_COLUMNS))
        if result.table.estimate.isna().all():
            raise InputError(f"Every analysis failed. The planned one: {rows[0]['error']}")
        if work:
            result._write(work)
    return result


def _variations(job: Job) -> Iterator[tuple[Variation, Job]]:
    """A displaced target becomes a source, which it can be if it has the columns.

    Where the target's sites are all sources already, the sources stay as they are.
    """

    def without(site: str, *added: str) -> dict[str, tuple[str, ...]]:
        return {
            supplier: (*(other for other in sites if other != site), *added)
            for supplier, sites in job.wanted.items()
        }

    yield Variation("main", ", ".join(job.targets)), job
    displaced = job.only_in_target
    for site in job.sources:
        wanted = without(site, *displaced) if displaced else job.wanted
        moved = replace(job, targets=(site,), wanted=wanted, optional=displaced)
        yield Variation("target", site), moved
    for site in job.sources:
        yield Variation("leave_out", site), replace(job, wanted=without(site))


def _with_whole_blocs(job: Job, blocs: list[list[str]]) -> Job:
    """Take no outcomes from the rest of a bloc that an analysis has broken up."""
    sources = job.wanted[OUTCOME]
    rest = [x for bloc in blocs if set(bloc) - set(sources) for x in bloc if x in sources]
    if not rest:
        return job
    caution = (
        f"{job.about(rest)}: no outcomes are used here, since the difference from the main "
        "analysis would show a few patients' events."
    )
    others = tuple(site for site in sources if site not in rest)
    return replace(job, wanted=job.wanted | {OUTCOME: others}, cautions=(*job.cautions, caution))


def _transport_of(task: _Task, job: Job, loaders: dict[str, Loader]) -> Transport:
    from fedsim.transports.actors import RayTransport

    if task.handles:
        return RayTransport(task.handles)
    return LocalTransport(Deployment(job, loaders).makers(in_one_process=True))


def _analyse(
    jobs: Mapping[Variation, Job], loaders: dict[str, Loader], task: _Task
) -> list[dict[str, Any]]:
    job = jobs[task.variation]
    transport = _transport_of(task, job, loaders)
    try:
        conclusion = finish(conduct(job, transport, _ledger_of(task, job)))
    except MachineError:
        raise
    except FedsimError as error:
        return [{"error": str(error)}]
    assert isinstance(conclusion.findings, Findings)
    shared = {
        "sources": len(conclusion.findings.layout.sources),
        "warnings": " ".join(conclusion.warnings.ranked),
        "risks": " ".join(conclusion.risks),
        "scale": job.study.scale,
    }
    rows = []
    for prefix, name, joint in conclusion.findings.by_event():
        for effect in job.study.effects:
            curve = joint.over_time(effect)
            lower, upper = curve.interval(job.study.analysis.level)
            by_time = {"estimate": curve.value, "se": curve.se, "lower": lower, "upper": upper}
            at_horizon = {key: values[-1] for key, values in by_time.items()}
            rows.append({"estimator": name, "effect": prefix + effect, **at_horizon, **shared})
    return rows


def _ledger_of(task: _Task, job: Job) -> Ledger:
    import ray

    if task.ledger is None:
        return Ledger()
    return BranchLedger(
        lambda recorded: ray.get(task.ledger.absorb.remote(recorded)),
        job.study.privacy.keep_payloads,
        analysis=" ".join(task.variation),
    )
