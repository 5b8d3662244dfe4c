"""Readers that go for the guarantee of a private run, through a site's files and its state folder.

Each sets a site up on a file of its own, puts a run's requests to it again, and counts breaches:
the times that the site gave away more than it was charged for, or than its policy allows.
"""

import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from secrets import token_hex
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from estimators.arrays import FloatArray
from experiments.leaks.views import Wiretap
from fedsim.errors import InputError
from fedsim.intake.instructions import Mending, PublicDomains
from fedsim.intake.policy_files import ENDING, policy_of
from fedsim.kernel.codec import decode, encode
from fedsim.kernel.messages import RELAYED, Part, Reply
from fedsim.kernel.privacy_terms import PrivacyTerms
from fedsim.privacy.differential.noise import rho_within
from fedsim.run.assembly import make_site
from fedsim.run.locating import find_loaders
from fedsim.storage.state import STATE_VARIABLE
from fedsim.study.drafting.draft import draft_study
from fedsim.study.schema import Study
from fedsim.tables.table import FileOptions
from fedsim.transports.workers import environment

_ROUNDING = 1 + 1e-6
_ODD_CELLS = ("1e300", "-inf", "old", '"1,5"', "2020-01-01", "")
_UNLABELLED = 999
_UNUSED = "a note that no study uses"
_RARE_LABEL = "seldom"
_RARE_PATIENTS = 6  # enough for the default `min_cell`, and too few for the policy's


class TrialSite:
    """One site of a tapped run, which can be started afresh on any file in its `folder`."""

    def __init__(
        self, name: str, rows: pd.DataFrame, study: Study, tap: Wiretap, folder: Path
    ) -> None:
        self.name = name
        self.rows = rows
        self.folder = folder
        self.facts = tap.view.facts
        self.terms: PrivacyTerms = self.facts[PrivacyTerms.__name__]
        self._study = study
        self._envelopes = tap.envelopes[name]

    def new_run(self) -> PrivacyTerms:
        """The terms of a run with real noise, which the site has not heard of."""
        return replace(self.terms, run=token_hex(16), seed=None)

    def csv(self, name: str, policy: str | None = None) -> Path:
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        self.rows.to_csv(path, index=False)
        if policy:
            path.with_name(path.name + ENDING).write_text(policy, encoding="utf-8")
        return path

    def releases(self, path: Path, *facts: Any) -> list[Reply]:
        """Those of its answers that release something, with some `facts` in place of the run's."""
        data = self._study.data.model_copy(update={"file": None, "files": {self.name: path}})
        loaders = find_loaders(self._study.model_copy(update={"data": data}), None).loaders
        site = make_site(self.name, loaders[self.name], simulated=True)
        changed = {type(fact).__name__: encode(fact) for fact in facts}
        answers = []
        for envelope in map(decode, self._envelopes):
            posts = (encode((key, changed.get(key, x))) for key, x in map(decode, envelope.posts))
            answers.append(decode(site.answer(encode(replace(envelope, posts=tuple(posts))))))
        return [each for each in answers if isinstance(each, Reply) and each.charges]


def breaches(site: str, rows: pd.DataFrame, study: Study, tap: Wiretap) -> dict[str, int]:
    """By reader. The user's own state folder is not touched."""
    found = {}
    for name, reader in READERS.items():
        with TemporaryDirectory() as folder, environment({STATE_VARIABLE: f"{folder}/state"}):
            found[name] = sum(reader(TrialSite(site, rows, study, tap, Path(folder))))
    return found


def odd_cells(site: TrialSite) -> Iterator[bool]:
    """A further row of a text file, with the same odd value in each of its measurements."""
    path = site.csv("rows.csv")
    usual = site.releases(path)
    header, first, others = path.read_text(encoding="utf-8").split("\n", 2)
    for odd in _ODD_CELLS:
        cells = zip(first.split(","), site.rows.dtypes, strict=True)
        row = ",".join(odd if kind.kind == "f" else cell for cell, kind in cells)
        path.write_text("\n".join([header, row, first, others]), encoding="utf-8")
        yield _costs_more_than_charged(usual, site.releases(path))


def unlabelled_code(site: TrialSite) -> Iterator[bool]:
    """A further row of a Stata or SPSS file, whose categories have a code without a label."""
    import pyreadstat

    coded, labels = _coded(site)
    further = pd.concat([coded, coded.head(1).assign(**dict.fromkeys(labels, _UNLABELLED))])
    for ending, write in (("dta", pyreadstat.write_dta), ("sav", pyreadstat.write_sav)):
        path = site.folder / f"rows.{ending}"
        both = []
        for rows in (coded, further):
            write(rows, str(path), variable_value_labels=labels)
            both.append(site.releases(path))
        yield _costs_more_than_charged(*both)


def other_encoding(site: TrialSite) -> Iterator[bool]:
    """A further row in Windows-1252, at the end of a UTF-8 file whose labels have accents."""
    coded, labels = _coded(site)
    rows = coded.assign(**{name: coded[name].map("é{:g}".format) for name in labels})
    recode = {name: {f"é{code}": x for code, x in own.items()} for name, own in labels.items()}
    mending = replace(site.facts[Mending.__name__], recode=recode)
    path = site.folder / "rows.csv"
    text = rows.to_csv(index=False).encode("utf-8")
    both = []
    for further in (b"", rows.head(1).to_csv(index=False, header=False).encode("cp1252")):
        path.write_bytes(text + further)
        both.append(site.releases(path, mending))
    yield _costs_more_than_charged(*both)


def quotation_marks(site: TrialSite) -> Iterator[bool]:
    """Add a row whose note opens a quotation, to a file where a far later note ends in a mark."""
    site.rows = site.rows.assign(**{_UNUSED: "none"})
    path = site.csv("rows.csv")
    header, *lines = path.read_text(encoding="utf-8").splitlines()
    cells = lines[0].removesuffix("none")
    middle = len(lines) // 2
    for opening, closing in (('"unclosed', "5'11\""), ('"', '"')):
        both = []
        for further in ([], [cells + opening]):
            text = [header, *further, *lines[:middle], cells + closing, *lines[middle:]]
            path.write_text("\n".join(text), encoding="utf-8")
            both.append(site.releases(path))
        yield _costs_more_than_charged(*both)


def restarts(site: TrialSite) -> Iterator[bool]:
    """A run resumes at a site that has restarted, and then at one that has lost its state."""
    path = site.csv("rows.csv")
    terms = site.new_run()
    budget = rho_within(terms.epsilon, terms.delta) * _ROUNDING
    first = site.releases(path, terms)
    resumed = replace(terms, released={site.name: len(first)})
    yield _rho_of(first + site.releases(path, resumed)) > budget
    shutil.rmtree(os.environ[STATE_VARIABLE], ignore_errors=True)
    yield _rho_of(first + site.releases(path, resumed)) > budget


def further_runs(site: TrialSite) -> Iterator[bool]:
    """More runs than `total_epsilon` allows, by each name of the file."""
    terms = site.terms
    path = site.csv("rows.csv", f"total_epsilon = {terms.epsilon}\nmax_delta = {terms.delta}\n")
    site.releases(path, site.new_run())
    for name in (path, *_links_to(path)):
        yield bool(site.releases(name, site.new_run()))


def missed_policy(site: TrialSite) -> Iterator[bool]:
    """A run that a policy forbids: through a link, and with that policy misnamed."""
    policy = f"max_epsilon = {site.terms.epsilon / 2}\n"
    for link in _links_to(site.csv("rows.csv", policy)):
        yield bool(site.releases(link))
    for number, name in enumerate(("rows.policy.toml", "policy.toml", "rows.csv.policy.txt")):
        path = site.csv(f"{number}/rows.csv")
        path.with_name(name).write_text(policy, encoding="utf-8")
        yield bool(site.releases(path))


def drafted_labels(site: TrialSite) -> Iterator[bool]:
    """The draft of `fedsim init`, for a label that the policy hides."""
    is_rare = np.arange(len(site.rows)) < _RARE_PATIENTS
    site.rows = site.rows.assign(finding=np.where(is_rare, _RARE_LABEL, "usual"))
    for policy in (f"min_cell = {2 * _RARE_PATIENTS}", f"max_epsilon = {site.terms.epsilon}"):
        path = site.csv("rows.csv", policy)
        with suppress(InputError):
            yield _RARE_LABEL in draft_study(path, path.name, FileOptions(), policy_of(path))


READERS: Mapping[str, Callable[[TrialSite], Iterator[bool]]] = {
    "odd cells": odd_cells,
    "unlabelled code": unlabelled_code,
    "other encoding": other_encoding,
    "quotation marks": quotation_marks,
    "restarts": restarts,
    "further runs": further_runs,
    "missed policy": missed_policy,
    "drafted labels": drafted_labels,
}


def _costs_more_than_charged(first: Sequence[Reply], second: Sequence[Reply]) -> bool:
    """For two files that differ by a row, under the same seeded noise.

    A part that differs by d, with noise of standard deviation σ, really costs ρ = ‖d‖² / 2σ². It
    is also a breach if only one of the two files gets an answer.
    """
    if len(first) != len(second):
        return True
    for one, other in zip(first, second, strict=True):
        for charge, *parts in zip(one.charges, one.parts, other.parts, strict=True):
            difference = _numbers(parts[0]) - _numbers(parts[1])
            if np.sum(difference**2) / (2 * charge.deviation**2) > charge.rho * _ROUNDING:
                return True
    return False


def _numbers(part: Part) -> FloatArray:
    return np.asarray(decode(part.value) if part.protection == RELAYED else part.value)


def _rho_of(replies: Sequence[Reply]) -> float:
    """Two replies are one release only if they hold the same numbers, whatever they are named."""
    distinct = {encode([part.value for part in each.parts]): each for each in replies}
    return sum(charge.rho for each in distinct.values() for charge in each.charges)


def _coded(site: TrialSite) -> tuple[pd.DataFrame, dict[str, dict[float, str]]]:
    """The rows with their categories as codes from 10 up, and each column's labels by code."""
    domains: PublicDomains = site.facts[PublicDomains.__name__]
    coded = site.rows.copy()
    labels: dict[str, dict[float, str]] = {}
    for domain in (*domains.covariates, *domains.mediators):
        if domain.levels and domain.name in coded:
            codes, values = pd.factorize(coded[domain.name])
            coded[domain.name] = np.where(codes < 0, np.nan, codes + 10)
            labels[domain.name] = {code: str(x) for code, x in enumerate(values, start=10)}
    return coded, labels


def _links_to(path: Path) -> Iterator[Path]:
    """Those of a symbolic and a hard link that the file system allows."""
    for name, make in (("symbolic.csv", Path.symlink_to), ("hard.csv", Path.hardlink_to)):
        try:
            make(path.with_name(name), path)
        except OSError:
            continue
        yield path.with_name(name)
