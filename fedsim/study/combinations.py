"""What cannot go together with competing events, early events, visits or subgroups."""

from collections.abc import Iterator
from math import isclose
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fedsim.study.schema import Study


def unsupported(study: "Study") -> Iterator[str]:
    """Each names the two settings, and a way on."""
    variables, followup, analysis = study.variables, study.followup, study.analysis
    course = "`variables.visits`" if variables.visits else '`followup.early_events = "include"`'
    if variables.visits and followup.landmark is not None:
        yield "`variables.visits` takes the place of `followup.landmark`; remove the landmark"
    if variables.visits and followup.early_events == "exclude":
        yield f'{course} counts from time zero; remove `followup.early_events = "exclude"`'
    last, horizon = study.visits[-1].time, followup.times[-1]
    if last and (last > horizon or isclose(last, horizon)):
        yield (
            f"with {course}, mediators must be measured before the horizon {horizon:g}, but some "
            f"are at {last:g}; choose a later horizon, or leave them out"
        )
    for name in ("ipw", "ipcw") if study.has_visits else ():
        if name in analysis.estimators:
            yield f"the estimator '{name}' does not support {course}; use gformula, onestep or tmle"
    if study.has_competing_event and analysis.scale == "survival":
        yield (
            "with `variables.competing_value` effects are differences in risk; remove "
            '`analysis.scale = "survival"`, '
            "or for survival free of both events list both under `variables.event_value`"
        )
    if study.has_competing_event and analysis.ipcw == "printed":
        yield '`analysis.ipcw = "printed"` has no form for `variables.competing_value`; remove it'
    yield from _by_protocol(study, course)


def _by_protocol(study: "Study", course: str) -> Iterator[str]:
    full_only = {
        "`variables.competing_value`": study.has_competing_event,
        "`analysis.subgroups`": bool(study.analysis.subgroups),
    }
    if "protocol" in study.federation.plugins:
        protocol, remedy = "a plug-in protocol", "remove it"
        used = full_only | {
            course: bool(study.variables.visits),
            "`analysis.scale`": bool(study.analysis.scale),
        }
    elif study.federation.protocol == "oneshot":
        protocol, remedy = "the one-shot protocol", 'use `federation.protocol = "full"`'
        used = full_only | {course: study.has_visits}
    else:
        return
    yield from (f"{protocol} does not support {key}; {remedy}" for key in used if used[key])
