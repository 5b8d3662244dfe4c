"""Finding a study's sites, and where each gets its rows."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fedsim import limits
from fedsim.coordinator.handshake import by_site
from fedsim.coordinator.run import Job
from fedsim.errors import InputError, raise_all, suggestion
from fedsim.site.site import Site
from fedsim.site.sources import FileSource, FrameSource, Source
from fedsim.study.recipes import chosen_learners
from fedsim.study.schema import Learners, Study
from fedsim.tables.files import FileOptions, read_table, select
from fedsim.tables.labels import BLANKS, site_key, site_name

Data: TypeAlias = pd.DataFrame | Mapping[str, pd.DataFrame]


@dataclass(frozen=True)
class Federation:
    """A job, and where each of its sites gets its rows."""

    job: Job
    sources: dict[str, Source]

    def makers(self, in_one_process: bool = False) -> dict[str, Callable[[], Site]]:
        """Within one process, sites that share a file share one reading of it."""
        policies, read = by_site(self.job.study.privacy.sites, self.job), cache(read_table)
        sources = {
            name: replace(source, read=read)
            if in_one_process and isinstance(source, FileSource) and source.site_column
            else source
            for name, source in self.sources.items()
        }
        return {
            name: partial(Site, name, sources[name], policies.get(name)) for name in self.job.sites
        }


def federate(study: Study, data: Data | None = None) -> Federation:
    """Find a study's sites. Only a common file is opened here, and only for its site column."""
    sources, notes = find_sources(study, data)
    return assemble(study, sources, notes)


def assemble(study: Study, sources: Mapping[str, Source], notes: Iterable[str] = ()) -> Federation:
    """Match the sites that a study names with those that exist."""
    names, data, problems = {site_key(name): name for name in sources}, study.data, []
    if len(names) < len(sources):
        raise InputError("Two sites have the same name, letter case and spaces aside. Rename one.")

    def resolve(given: Iterable[str], key: str) -> tuple[str, ...]:
        for name in given:
            if site_key(name) not in names:
                hint = (
                    suggestion(name, sources) or f" The sites are: {', '.join(list(sources)[:40])}."
                )
                where = f" in column '{data.site}'" if data.site else ""
                problems.append(f"`{key}` names site '{name}', which has no rows{where}.{hint}")
        return tuple(names[site_key(name)] for name in given if site_key(name) in names)

    target = resolve([data.target], "data.target")
    default = resolve(data.sources or [], "data.sources") or tuple(
        s for s in sources if s not in target
    )
    mediator = resolve(data.mediator_sources or [], "data.mediator_sources") or default
    later = resolve(data.later_mediator_sources or [], "data.later_mediator_sources") or mediator
    outcome = resolve(data.outcome_sources or [], "data.outcome_sources") or default
    wanted = (mediator, *[later] * (study.stages - 2), outcome)
    for key, table in _tables_by_site(study).items():
        listed = resolve(table, key)
        for site in sorted(set().union(*wanted) - set(listed)) if key == "analysis.weights" else ():
            problems.append(f"`analysis.weights` has no weight for site {site}. Give it one.")
    if set(target) & set().union(*wanted):
        problems.append(
            f"Site {data.target} is both the target and a source. Remove it from the sources."
        )
    if not outcome:
        problems.append("There is no site besides the target. Add a source.")
    raise_all(problems)
    # A user's estimator travels in its packed form alone, which needs no import to pass on.
    plain = study.model_copy(update={"learners": Learners(**study.learners.model_dump())})
    job = Job(plain, target[0], wanted, chosen_learners(study), tuple(notes))
    if len(job.sites) > limits.SITES:
        raise InputError(
            f"There are over {limits.SITES} sites, the limit. Group them, or list `data.sources`."
        )
    return Federation(job, {name: sources[name] for name in job.sites})


def _tables_by_site(study: Study) -> dict[str, Mapping[str, Any]]:
    tables = {
        "data.nodes": study.data.nodes,
        "analysis.weights": study.analysis.weights,
        "analysis.treatment_probability": study.analysis.treatment_probability,
        "privacy.sites": study.privacy.sites,
        "network.sites": study.network.sites,
    }
    return {key: table for key, table in tables.items() if isinstance(table, dict)}


def find_sources(study: Study, data: Data | None) -> tuple[dict[str, Source], list[str]]:
    settings = study.data
    options = FileOptions(settings.encoding, settings.decimal, settings.sheet)
    if isinstance(data, Mapping):
        return {
            site_name(name): FrameSource(rows, settings.decimal) for name, rows in data.items()
        }, []
    if data is None and (settings.file is None) == (settings.files is None):
        raise InputError(
            "Give one of `data.file`, for a table with a site column, and `data.files`."
        )
    if data is None and settings.files is not None:
        return {name: FileSource(path, options, name) for name, path in settings.files.items()}, []
    if settings.site is None:
        raise InputError(
            "`data.site` is required with one table. Name the column that holds the sites."
        )
    if data is None:
        assert settings.file is not None
        table = read_table(settings.file, [settings.site, *study.variables.columns], options)
    else:
        table = select(data, [settings.site, *study.variables.columns], settings.decimal)
    if settings.site not in table.frame:
        hint = suggestion(settings.site, table.headers if len(table.frame.columns) else [])
        raise InputError(f"Column '{settings.site}' is missing. Correct `data.site`.{hint}")
    rows, notes = _split(study, table.frame)
    if settings.file is None or data is not None:
        return {name: FrameSource(table.frame[own], ".") for name, own in rows.items()}, notes
    return {name: FileSource(settings.file, options, name, settings.site) for name in rows}, notes


def _split(study: Study, frame: pd.DataFrame) -> tuple[dict[str, Any], list[str]]:
    """Which rows belong to each site, in the natural order of names, as the study spells them."""
    data = study.data
    lists = (data.sources, data.outcome_sources, data.mediator_sources, data.later_mediator_sources)
    named = {
        site_key(name): site_name(name) for names in ([data.target], *lists) for name in names or []
    }
    codes, values = pd.factorize(frame[str(data.site)])
    keys = [site_key(value) for value in values]
    spellings = dict(sorted(zip(keys, map(site_name, values), strict=True), reverse=True))
    found = {
        k: named.get(k, name) for k, name in spellings.items() if k in named or k not in BLANKS
    }
    if not found:
        raise InputError(f"No row has a site in column '{data.site}'. Check the table.")
    if len(found) > 5 * limits.SITES:
        raise InputError(
            f"Column '{data.site}' has far more than {limits.SITES} sites, the limit. Check "
            "`data.site`."
        )
    order = sorted(
        found,
        key=lambda k: [(len(p), p) if p.isdigit() else (99, p) for p in re.findall(r"\d+|\D+", k)],
    )
    place = np.array([order.index(key) if key in found else -1 for key in keys] + [-1])[codes]
    siteless = frame[place < 0].astype(object).fillna("").map(lambda cell: str(cell).strip())
    count = int((siteless != "").any(axis=1).sum())
    notes = [
        f"{count} rows with a blank in column '{data.site}' belong to no site and were left out."
    ]
    return {found[key]: place == index for index, key in enumerate(order)}, notes * bool(count)
