"""Agreeing on categories and scales from the sites' summaries alone."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.models.skewness import log_deviation
from fedsim import limits
from fedsim.errors import about_sites, raise_all
from fedsim.intake.instructions import Reading
from fedsim.intake.setup import BLANK, Coding
from fedsim.kernel.coordinator.federation import Warn
from fedsim.protocols.handshake.comparisons import compare_codes, compare_units
from fedsim.protocols.handshake.descriptions import ColumnSummary, Description
from fedsim.study import remedies
from fedsim.study.advice import advice
from fedsim.study.presets import blanks_are_imputed, scales_are_tamed
from fedsim.study.schema import Study

_WEIGHTY_SHARE = 0.1  # of the target, for a category that a source lacks to matter
_WEIGHTY_SOURCES = 0.2  # of the sources or of their patients, likewise


class CodingRules(NamedTuple):
    one_pool: bool  # all sources serve as one unit
    impute: bool
    tame: bool
    study: Study

    @classmethod
    def of(cls, study: Study) -> "CodingRules":
        one_pool = study.analysis.pooling == "both"
        return cls(one_pool, blanks_are_imputed(study), scales_are_tamed(study), study)


def agree_codings(
    reading: Reading, descriptions: Mapping[str, Description], rules: CodingRules, warn: Warn
) -> tuple[Coding, ...]:
    codings = []
    problems = list(compare_codes(reading, descriptions, warn))
    compare_units(reading, descriptions, warn)
    for depth, block in enumerate(reading.blocks):
        for name in block:
            columns = {
                site: d.columns[name] for site, d in descriptions.items() if name in d.columns
            }
            coding = _coding(name, depth, columns, name in reading.categorical, rules, problems)
            coding = replace(coding, is_mediator=name in reading.mediators)
            if depth == 0:
                _check_covariate(rules.study, reading.targets, coding, columns, problems, warn)
                if coding.columns:
                    _check_overlap(reading, coding, columns, rules.one_pool, warn)
            if depth or coding.columns:
                codings.append(coding)
    if sum(len(coding.columns) for coding in codings) > limits.COLUMNS:
        problems.append(
            f"The variables expand to over {limits.COLUMNS} columns, the limit. Use fewer."
        )
    raise_all(problems)
    return tuple(codings)


def _coding(
    name: str,
    depth: int,
    columns: Mapping[str, ColumnSummary],
    listed: bool,
    rules: CodingRules,
    problems: list[str],
) -> Coding:
    filled = {site: column for site, column in columns.items() if column.filled}
    worded = [site for site, column in filled.items() if column.kind == "text"]
    numbered = [site for site, column in filled.items() if column.kind == "number"]
    if worded and numbered and not listed:
        problems.append(
            f"Column '{name}' holds words at site {worded[0]} and numbers at site {numbered[0]}. "
            f"To code it alike, {remedies.recoding(worded[0], name, {'WORD': '1'})} or the like."
        )
    counts: Counter[str] = Counter()
    for column in filled.values():
        counts.update(column.levels or {})
    has_blanks = depth == 0 and any(column.blank > 0 for column in columns.values())
    imputed = rules.impute and has_blanks
    flagged = has_blanks and not imputed
    few_valued = len(counts) <= 2 and all(column.levels is not None for column in filled.values())
    if not (listed or worded or few_valued):
        mean, scale = _pooled_scale(list(filled.values()))
        second, third = _pooled_shape(list(filled.values()))
        skew = log_deviation(third / second) if rules.tame and second else 0.0
        scale = scale * second if skew else scale
        return Coding(name, depth, None, mean, scale or 1.0, flagged, imputed, skew, rules.tame)
    if len(counts) > limits.CATEGORIES:
        problems.append(
            f"Column '{name}' has over {limits.CATEGORIES} categories, the limit. Group them."
        )
    spellings = {k: v for column in reversed(filled.values()) for k, v in column.spellings.items()}
    # The largest level is the reference.
    ordered = sorted(counts, key=lambda level: (-counts[level], level))
    levels = (*(spellings[level] for level in ordered), *[BLANK] * flagged)
    return Coding(name, depth, levels, imputed=imputed and len(levels) > 1)


def _pooled_shape(columns: list[ColumnSummary]) -> tuple[float, float]:
    """The second and third L-moments in standard deviations; zero if no site could give them."""
    known = [column for column in columns if column.shape]
    if not known:
        return 0.0, 0.0
    sizes = [column.filled for column in known]
    second, third = np.average([column.shape for column in known], axis=0, weights=sizes)
    return float(second), float(third)


def _pooled_scale(columns: list[ColumnSummary]) -> tuple[float, float]:
    parts = [(c.filled, c.mean, c.variance) for c in columns if c.levels is None]
    parts += [(n, float(value), 0.0) for c in columns for value, n in (c.levels or {}).items()]
    rows = sum(count for count, _, _ in parts)
    mean = sum(count * centre for count, centre, _ in parts) / rows
    variance = (
        sum(count * (spread + (centre - mean) ** 2) for count, centre, spread in parts) / rows
    )
    return mean, variance**0.5


def _check_covariate(
    study: Study,
    targets: tuple[str, ...],
    coding: Coding,
    columns: Mapping[str, ColumnSummary],
    problems: list[str],
    warn: Warn,
) -> None:
    name = coding.name
    present = [site for site in targets if site in columns]
    if not any(columns[site].filled for site in present):
        problems.append(
            f"{about_sites(present)}: column '{name}' is blank, so nothing can be standardised to "
            "it. Fill it in, or remove it from `variables.covariates`."
        )
    if not coding.columns:
        warn(f"Column '{name}' does not vary, apart from any rare values, and was left out.")
        return
    for site, column in columns.items():
        if not column.filled:
            warn(
                f"column '{name}' is blank throughout, so it is not adjusted for there",
                site,
                serious=True,
            )
            continue
        if column.blank:
            treatment = "take the pooled mean" if coding.levels is None else "form a category"
            many = column.blank > _WEIGHTY_SHARE * (column.filled + column.blank)
            if coding.imputed:
                treatment = "were imputed, as missing at random"
            elif many:
                remedy = advice(study, "Prefer {}.", 'analysis.blanks = "impute"')
                treatment += f", which adjusts for it only in part.{remedy}".rstrip(".")
            warn(f"blanks in column '{name}' {treatment}", site, many and not coding.imputed)


def _check_overlap(
    reading: Reading,
    coding: Coding,
    columns: Mapping[str, ColumnSummary],
    one_pool: bool,
    warn: Warn,
) -> None:
    """Name each category that the target has and a source lacks; in one pool, that all lack."""
    target = _together([columns[site] for site in reading.targets if site in columns])
    sources = {x: c for x, c in columns.items() if x not in reading.only_in_target and c.filled}
    patients = sum(column.filled for column in sources.values())
    lacking = {}
    if target.blank > 0 and not coding.imputed:
        lacking["blanks in", target.blank] = [s for s, c in sources.items() if c.blank <= 0]
    levels = target.levels if target.levels and coding.levels is not None else {}
    for level, count in levels.items():
        absent = [site for site, c in sources.items() if level not in (c.levels or ())]
        lacking[f"category '{target.spellings[level]}' of", count] = absent
    for (what, count), sites in lacking.items():
        if one_pool and len(sites) < len(sources):
            continue
        lacking_share = sum(sources[site].filled for site in sites) / max(patients, 1)
        is_weighty = max(lacking_share, len(sites) / max(len(sources), 1)) >= _WEIGHTY_SOURCES
        is_common = count >= _WEIGHTY_SHARE * (target.filled + max(target.blank, 0))
        for site in sites:
            warn(
                f"poor overlap: the target has {what} column '{coding.name}', but the site has few "
                "or none, so its models extrapolate",
                site,
                serious=is_common and is_weighty,
            )


def _together(columns: list[ColumnSummary]) -> ColumnSummary:
    """The counts of several sites as one's."""
    levels: Counter[str] = Counter()
    for column in columns:
        levels.update(column.levels or {})
    return ColumnSummary(
        kind=columns[0].kind,
        filled=sum(column.filled for column in columns),
        blank=sum(max(column.blank, 0) for column in columns),
        levels=dict(levels),
        spellings={k: v for column in reversed(columns) for k, v in column.spellings.items()},
    )
