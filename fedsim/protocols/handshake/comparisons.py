"""Comparing the sites' summaries, to find one that has codes or a unit of its own."""

from collections.abc import Iterator, Mapping
from math import exp, log, sqrt
from statistics import median_low
from typing import NamedTuple

from fedsim.intake.instructions import Reading
from fedsim.kernel.coordinator.federation import Warn
from fedsim.protocols.handshake.descriptions import Codes, Description, Size
from fedsim.study import remedies
from fedsim.tables.labels import as_number, label

_TELLING_ROWS = 100  # a site this large would show a code that is a main one elsewhere
_LEAST_FACTOR = 1.8  # pounds and kilograms differ by 2.2
_UNLIKELY = 3.0  # standard errors
# Days a week, months a year, hours a day, days a month, and weeks and days a year.
_OF_TIME = (7.0, 12.0, 24.0, 30.4375, 52.1786, 365.25)
_WEEKS_A_MONTH = 4.34821
# Metric ones; pounds, inches and mmHg; to SI for bilirubin, glucose, cholesterol and creatinine.
_OF_MEASURES = (10.0, 100.0, 1000.0, 2.20462, 2.54, 7.50062, 17.104, 18.016, 38.67, 88.42)
_NEAR = 0.06  # on the log scale, as far as populations differ in a measure that hardly varies
_NEAR_IN_SPREADS = 0.2  # and further by this much of its spread, to which `Size` is rounded too
_NEAR_IN_TIME = 0.35  # sites differ more in how long they follow their patients


class _Coded(NamedTuple):
    site: str
    rows: int
    codes: Codes

    def __str__(self) -> str:
        return ", ".join(f"'{spelling}'" for spelling in list(self.codes.spellings.values())[:8])


def compare_codes(
    reading: Reading, descriptions: Mapping[str, Description], warn: Warn
) -> Iterator[str]:
    """Problems, where the treatment, the event or a mediator differs. A covariate only warns."""
    for name in [reading.treatment, reading.event, *reading.features]:
        sites = [
            _Coded(site, each.columns[name].filled if name in each.columns else each.rows, codes)
            for site, each in descriptions.items()
            if (codes := each.codes.get(name)) and codes.spellings
        ]
        find = _other_controls if name == reading.treatment else _strangers
        for own, usual in find(sites, reading):
            changes = _likely_recoding(own, usual)
            text = (
                f"column '{name}' holds {own}, but at site {usual.site} it holds {usual}, so the "
                f"{'codes' if name not in reading.features else 'levels'} differ. Find out which "
                f"stands for which; then {remedies.recoding(own.site, name, changes)} or the like"
            )
            if name in reading.blocks[0] or (name == reading.event and _harmless(own, reading)):
                warn(text, own.site, serious=True)
            else:
                yield f"Site {own.site}: {text}."


def _strangers(sites: list[_Coded], reading: Reading) -> Iterator[tuple[_Coded, _Coded]]:
    """Each site that conflicts with one whose codes are more usual, with that site."""
    lists = [frozenset(each.codes.spellings) for each in sites]
    together = {(a, b) for labels in set(lists) for a in labels for b in labels}
    usual: list[_Coded] = []
    for own in _most_usual_first(sites):
        rival = next((other for other in usual if _conflict(own, other, together)), None)
        if rival:
            yield own, rival
        elif all(own.codes != other.codes for other in usual):
            usual.append(own)


def _conflict(one: _Coded, other: _Coded, together: set[tuple[str, str]]) -> bool:
    """Whether each has a code that no site has beside the other's, and chance cannot explain it."""
    for a in one.codes.spellings:
        for b in other.codes.spellings:
            if (a, b) in together:
                continue
            main = a in one.codes.main, b in other.codes.main
            missed = (
                main[0] and other.rows >= _TELLING_ROWS,
                main[1] and one.rows >= _TELLING_ROWS,
            )
            varied = min(len(one.codes.spellings), len(other.codes.spellings)) > 1
            if varied and (any(missed) or all(main)):
                return True
            if all(missed) and max(len(one.codes.spellings), len(other.codes.spellings)) > 1:
                return True
    return False


def _other_controls(sites: list[_Coded], reading: Reading) -> Iterator[tuple[_Coded, _Coded]]:
    """Only one level may stand beside the treated one."""
    treated = {label(reading.treated or "1")}
    having = [each for each in _most_usual_first(sites) if each.codes.spellings.keys() - treated]
    for own in having[1:]:
        if own.codes.spellings.keys() - treated != having[0].codes.spellings.keys() - treated:
            yield own, having[0]


def _most_usual_first(sites: list[_Coded]) -> list[_Coded]:
    """By how many sites share their codes. Between equals, 0 and 1 are the usual ones."""
    lists = [set(each.codes.spellings) for each in sites]

    def rank(each: _Coded) -> tuple[int, bool, int, str]:
        own = set(each.codes.spellings)
        return -lists.count(own), "0" not in own, -each.rows, each.site

    return sorted(sites, key=rank)


def _harmless(own: _Coded, reading: Reading) -> bool:
    """Another word for censoring changes nothing. Another number may be the event itself."""
    events = set(map(label, reading.event_values))
    worded = all(as_number(each) is None for each in events)
    return worded and bool(events & own.codes.spellings.keys())


def _likely_recoding(own: _Coded, usual: _Coded) -> dict[str, str]:
    """In order where both have as many numbers. Otherwise the user has to fill it in."""
    ours, theirs = (list(each.codes.spellings.values()) for each in (own, usual))
    if len(ours) == len(theirs) and all(as_number(x) is not None for x in ours + theirs):
        return dict(zip(sorted(ours, key=float), sorted(theirs, key=float), strict=True))
    return dict.fromkeys([x for x in ours if label(x) not in usual.codes.spellings][:8], "...")


def compare_units(reading: Reading, descriptions: Mapping[str, Description], warn: Warn) -> None:
    """Warn where a site's values are all some multiple of the usual ones, with the same shape."""
    for name in [*reading.time[: len(reading.time) == 1], *reading.features]:
        sizes = {
            site: each.sizes[name] for site, each in descriptions.items() if name in each.sizes
        }
        if len(sizes) < 2:
            continue
        middle = median_low(size.centre for size in sizes.values())
        usual = min(sizes, key=lambda site: (abs(sizes[site].centre - middle), site))
        for site, size in sizes.items():
            rows = min(_filled(descriptions[each], name) for each in (site, usual))
            if _in_another_unit(size, sizes[usual], rows):
                factor = exp(size.centre - sizes[usual].centre)
                times = float(f"{max(factor, 1 / factor):.2g}")
                seen = (
                    f"values in column '{name}' are about {times:g} times "
                    f"{'larger' if factor > 1 else 'smaller'} than at site {usual}"
                )
                if known := _conversion(1 / factor, size.spread, rows, name in reading.time):
                    line = remedies.for_site(site, "multiply", name, f"{known:.6g}")
                    seen += f", so one of the two may have another unit. If this one has, {line}"
                    seen += ", with the exact factor"
                else:
                    seen += ". Check that both record it alike. If their patients truly differ so, "
                    seen += "estimates for the one from the other extrapolate"
                warn(seen, site, serious=True)


def _filled(description: Description, name: str) -> int:
    return description.columns[name].filled if name in description.columns else description.rows


def _in_another_unit(own: Size, usual: Size, rows: int) -> bool:
    """Populations differ too, but seldom by more than they spread, and then also in shape."""
    narrow, wide = sorted((own.spread, usual.spread))
    shift = abs(own.centre - usual.centre)
    chance = _UNLIKELY * wide * sqrt(2 / rows)
    alike = wide <= 2 * narrow or shift > 3 * wide
    return alike and shift > max(log(_LEAST_FACTOR), wide) + chance


def _conversion(factor: float, spread: float, rows: int, is_followup: bool) -> float | None:
    """A familiar factor between units, if one is that near."""
    familiar = (*_OF_TIME, _WEEKS_A_MONTH) if is_followup else (*_OF_TIME, *_OF_MEASURES)
    nearest = min(
        (x**power for x in familiar for power in (1, -1)), key=lambda x: abs(log(x / factor))
    )
    allowed = _NEAR_IN_TIME if is_followup else _NEAR + _NEAR_IN_SPREADS * spread
    return nearest if abs(log(nearest / factor)) < allowed + spread * sqrt(2 / rows) else None
