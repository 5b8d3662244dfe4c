"""A site's test that what it is told and asked follows from the study that its steward approved."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.layout import Layout
from estimators.learners.external import ScikitLearner
from estimators.learners.own import ShippedLearner
from estimators.models.composite import Opaque
from fedsim import limits
from fedsim.errors import DisclosureError
from fedsim.intake.instructions import FollowUpPlan, Mending, PublicDomains, Reading
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declared_in, encode
from fedsim.kernel.messages import Envelope, Reply
from fedsim.kernel.plugins import PluginKey, PluginRequest, PluginStep
from fedsim.kernel.policy import Policy
from fedsim.kernel.privacy_terms import PrivacyTerms
from fedsim.kernel.site.oversight import Oversight
from fedsim.kernel.steps import Output
from fedsim.kernel.supplies import SharedState
from fedsim.node.allowance import steps_of
from fedsim.node.local_study import LocalStudy
from fedsim.protocols.at_site.disclosure import has_agreed_knots
from fedsim.protocols.full.shared_models.regression import Regression
from fedsim.protocols.full.shared_models.steps.fit_jointly import FitJointly, Query
from fedsim.protocols.handshake.agreement import setup_of
from fedsim.protocols.handshake.reading import mending_of, plan_of, reading_of
from fedsim.protocols.handshake.steps.count_rows import CountRows
from fedsim.protocols.handshake.steps.tabulate import Tabulate
from fedsim.protocols.private.census import domains_of


def _outside(what: str) -> DisclosureError:
    return DisclosureError(f"it was {what}, which is outside the study that it approved.")


class Screen(Oversight):
    """Whatever the study fixes, the site works out itself, and uses its own. So no code that it is
    sent is ever opened. `seen` is the last reply, before it was masked, with its outputs."""

    def __init__(self, study: LocalStudy, run: str) -> None:
        self._run = run
        job = study.job
        reading = reading_of(job)
        self.seen: tuple[Reply, Mapping[str, Output[Any]]] | None = None
        self._study = study
        self._job = job
        self._reading = reading
        self._steps = steps_of(job)
        self._fixed: dict[type, Any] = {
            Reading: reading,
            Mending: mending_of(job.study, study.site),
            Policy: job.study.privacy.policy,
        }
        if job.study.followup.grid:
            self._fixed[FollowUpPlan] = plan_of(job.study)
        if job.study.privacy.epsilon:
            self._fixed[PublicDomains] = domains_of(job, reading)

    def admit_post(self, key: Hashable, value: Any, state: SharedState) -> Any:
        if isinstance(key, str) and key != type(value).__name__:
            raise _outside("told a fact under another's name")
        if isinstance(key, PluginKey):
            return self._installed_step(key.name)
        if isinstance(value, Setup):
            return self._own_setup(value)
        _require_no_code(value)
        if type(value) in self._fixed and encode(value) != encode(self._fixed[type(value)]):
            raise _outside("told to use other columns, rows or rules")
        if isinstance(value, Mending):
            return mending_of(self._study.own, self._study.site)
        if isinstance(value, Layout) and not self._follows(value, state[Setup.__name__]):
            raise _outside("given other roles, times or subgroups")
        if isinstance(value, PrivacyTerms) and not self._are_proposed(value):
            raise _outside("given another privacy budget")
        if isinstance(value, Regression) and not _is_on_agreed_basis(value):
            raise _outside("asked to fit other terms")
        return value

    def admit_request(self, envelope: Envelope, steps: tuple[Any, ...], state: SharedState) -> None:
        _require_no_code(steps)
        if not set(envelope.asked) <= set(self._job.sites):
            raise _outside("asked to add to the sums of other sites")
        grid = tuple(self._job.study.followup.grid)
        for step in steps:
            is_plugin = isinstance(step, PluginRequest) and bool(self._job.protocol)
            if not is_plugin and type(step) not in self._steps:
                raise _outside(f"asked for the step {type(step).__name__}")
            if isinstance(step, CountRows | Tabulate) and step.grid != grid:
                raise _outside("asked to count on another grid")
            if isinstance(step, FitJointly) and not all(map(self._may_ask, step.queries.values())):
                raise _outside("asked for its own gradients, or for another optimiser's steps")

    def see_reply(self, reply: Reply, outputs: Mapping[str, Output[Any]]) -> None:
        self.seen = reply, outputs

    def _own_setup(self, given: Setup) -> Setup:
        """The coordinator chooses only what it learns from the sites: codings, scales and sizes."""
        reading = self._reading
        allowed = [
            (x, depth, x in reading.mediators)
            for depth, block in enumerate(reading.blocks)
            for x in block
        ]
        named = [(coding.name, coding.depth, coding.is_mediator) for coding in given.codings]
        is_draw = given.resample in (None, *range(self._job.study.analysis.bootstrap))
        if is_draw and not self._job.protocol and named == [x for x in allowed if x in named]:
            for smallest in (0, limits.ROWS):
                own = setup_of(self._job, given.codings, smallest, given.weight_scales)
                own = replace(own, resample=given.resample)
                if encode(own.without_learners()) == encode(given.without_learners()):
                    return own
        raise _outside("given other columns or settings")

    def _follows(self, layout: Layout, setup: Setup) -> bool:
        job = self._job
        horizons = setup.horizons if job.study.analysis.curves else setup.horizons[-1:]
        given = (layout.chain, layout.estimands, layout.columns, layout.horizons[-1])
        return (
            encode(given) == encode((setup.chain, setup.estimands, setup.columns, horizons[-1]))
            and set(layout.horizons) <= set(horizons)
            and (layout.area is None or _is_an_area(layout.area, setup))
            and layout.targets.keys() <= set(job.targets)
            and all(
                set(unit.sites) <= set(job.wanted.get(role, ()))
                for role, units in layout.suppliers.items()
                for unit in units
            )
            and {replace(each, withheld_by=()) for each in layout.subgroups} <= set(setup.subgroups)
        )

    def _are_proposed(self, terms: PrivacyTerms) -> bool:
        privacy = self._job.study.privacy
        return (terms.epsilon, terms.delta, terms.seed, terms.run) == (
            privacy.epsilon,
            privacy.delta,
            None,
            self._run,
        )

    def _may_ask(self, query: Query) -> bool:
        study = self._job.study
        optimizer = study.federation.optimizer
        reads_own = optimizer == "scaffold" or (study.analysis.borrow and optimizer != "newton")
        may_have_own = reads_own or (study.analysis.borrow and query.profiled)
        return (
            set(query.sites) <= set(self._job.sites)
            and (may_have_own or not query.own)
            and (query.descent is None or optimizer != "newton")
        )

    def _installed_step(self, name: str) -> type:
        """From the module of the protocol that was approved."""
        protocol = self._job.study.federation.plugins.get("protocol")
        module = protocol and import_module(protocol.plugin.rpartition(":")[0])
        step = getattr(module, name, None)
        if not (isinstance(step, type) and issubclass(step, PluginStep)):
            raise _outside("sent a step that no approved plug-in's module has")
        return step


def _is_an_area(weights: FloatArray, setup: Setup) -> bool:
    """Other weights could pick out one point of the grid."""
    return any(np.array_equal(weights, setup.area_weights(stepwise)) for stepwise in (False, True))


def _require_no_code(value: Any) -> None:
    if any(isinstance(x, Opaque | ShippedLearner | ScikitLearner) for x in declared_in(value)):
        raise _outside("sent a pickle")


def _is_on_agreed_basis(regression: Regression) -> bool:
    """Without `patients` it would have no secret weights."""
    return bool(regression.patients) and has_agreed_knots(regression.terms)
