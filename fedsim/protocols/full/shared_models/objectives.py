"""Posing the models that are fitted across sites: U and V, a pool's, and those that borrow.

They are GLMs on a basis fixed in advance, which cannot overfit as an adaptive learner can, so
they are fitted once on all rows and serve every fold.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray
from estimators.cohort import Column, history
from estimators.estimand.layout import Layout, Unit
from estimators.estimand.nuisance import Nuisance
from estimators.learners.base import ROWS_PER_PARAMETER
from estimators.learners.candidates import NEW_TERM_PENALTY
from estimators.learners.consensus import NO_CONSENSUS, Consensus
from estimators.learners.glm import Glm
from estimators.learners.stepwise import across_sites
from estimators.methods.specification import Specification
from estimators.models.basis import polynomial_terms
from estimators.nuisances.borrowing import own_terms, parameter_positions
from estimators.nuisances.fitted import NuisanceKey
from estimators.nuisances.strata import Strata, stratify
from fedsim.errors import InputError
from fedsim.intake.instructions import Reading
from fedsim.optimizers.base import Objective
from fedsim.protocols.full.shared_models.joint_fit import JointRegression
from fedsim.protocols.full.shared_models.regression import Regression
from fedsim.protocols.handshake.agreement import Agreement
from fedsim.protocols.rests_on import WITHOUT_RARE_OUTCOME, nominal_hazards

# Parameters. Its triangle is then 40 kB, and costs less than the rounds that it saves.
_SMALL_HESSIAN = 100
# Of a class's patients: about the most that normalising the weights can make up for.
_SMALL_PART = 0.1
_INTERACTION_PENALTY = 10.0  # a prior standard deviation of a third, on a log odds ratio


@dataclass(frozen=True, eq=False)
class SharedNuisance:
    """A nuisance of one pool, or of all the sites that borrow. U and V have no units or strata."""

    spec: Specification
    nuisance: Nuisance
    units: tuple[Unit, ...]
    strata: Strata | None
    regressions: dict[int, JointRegression]  # by stratum

    @property
    def name(self) -> str:
        return _name(self.nuisance)

    @property
    def own_terms(self) -> tuple[int, ...]:
        """Those that each borrowing site keeps to itself, which are the same in every stratum."""
        return next((joint.own for joint in self.regressions.values()), ())


def pose(
    agreement: Agreement, layout: Layout, available: Collection[NuisanceKey], kappa: float | None
) -> list[SharedNuisance]:
    """Every nuisance that is not `available` yet, once for all splits.

    `kappa` is Algorithm 1's penalty, which takes the place of the learner's.
    """
    setup = agreement.setup
    posed = []
    for spec in (spec for spec in setup.specs if not spec.split):
        for nuisance, units in _missing(layout, spec, available):
            if nuisance.is_membership:
                posed.append(_membership(agreement, layout, spec, nuisance, kappa))
                continue
            posed.append(_binary(agreement, layout, spec, nuisance, units, kappa))
            is_compared = spec is setup.searching and layout.has_chosen_terms
            if is_compared and _consensus(agreement, spec, nuisance).chosen:
                plain = replace(spec, main_effects_alone=True)
                posed.append(_binary(agreement, layout, plain, nuisance, units, kappa))
    return posed


def _consensus(agreement: Agreement, spec: Specification, nuisance: Nuisance) -> Consensus:
    consensus = agreement.common.terms.of(nuisance) if spec.searches(nuisance) else NO_CONSENSUS
    return consensus.without_chosen() if spec.main_effects_alone else consensus


def _name(nuisance: Nuisance) -> str:
    return (
        f"membership ({'V' if nuisance.depth else 'U'})"
        if nuisance.is_membership
        else nuisance.name
    )


def _missing(
    layout: Layout, spec: Specification, available: Collection[NuisanceKey]
) -> list[tuple[Nuisance, tuple[Unit, ...]]]:
    """A pool fits a nuisance by itself. All single sites that lack it borrow from each other."""
    found: dict[tuple[Nuisance, Unit | None], dict[str, Unit]] = {}
    for nuisance, stage in spec.needs:
        if nuisance.is_membership or stage is None:
            found[nuisance, None] = {}
            continue
        for unit in layout.units(stage):
            if NuisanceKey(spec.number, nuisance, unit.name) not in available:
                found.setdefault((nuisance, unit if unit.is_pool else None), {})[unit.name] = unit
    return [
        (nuisance, tuple(units[name] for name in sorted(units)))
        for (nuisance, _), units in found.items()
    ]


def _membership(
    agreement: Agreement,
    layout: Layout,
    spec: Specification,
    nuisance: Nuisance,
    kappa: float | None,
) -> SharedNuisance:
    classes = layout.site_classes[nuisance.depth]
    if not any(classes.values()):  # all sites are of one class
        return SharedNuisance(spec, nuisance, (), None, {})
    patients = {site: agreement.readiness[site].patients for site in sorted(classes)}
    sizes = np.bincount([classes[site] for site in patients], list(patients.values()))
    learner = across_sites(spec.learners[nuisance.kind])
    without_terms = Regression(
        nuisance, (), len(sizes), imputation=spec.imputation, patients=tuple(map(int, sizes))
    )
    joint = _joint(without_terms, layout, learner, patients, kappa, False)
    start = np.zeros(joint.regression.shape)
    weights = _class_weights(agreement, classes, patients)
    start[:, 0] = np.log(weights[1:] / weights[0])  # the intercepts
    free = _free_terms(joint.regression, learner, layout, sizes)
    if learner.splines and spec.normalize:
        patients = _without_tiny_sites(patients, classes, sizes, len(joint.regression.terms))
        weights = _class_weights(agreement, classes, patients)
    positions = {site: joint.objective.positions[site] for site in patients}
    joint = replace(
        joint,
        regression=replace(joint.regression, free=free),
        objective=replace(
            joint.objective, start=start.ravel(), patients=patients, positions=positions
        ),
        class_sizes=weights if learner.sparing and start.size > _SMALL_HESSIAN else None,
    )
    return SharedNuisance(spec, nuisance, (), None, {0: joint})


def _class_weights(
    agreement: Agreement, classes: Mapping[str, int], patients: Mapping[str, int]
) -> FloatArray:
    """What the patients of some sites count for, by class."""
    weights = [agreement.readiness[site].total_weight or count for site, count in patients.items()]
    return np.bincount([classes[site] for site in patients], weights).astype(float)


def _without_tiny_sites(
    patients: Mapping[str, int], classes: Mapping[str, int], sizes: IntArray, terms: int
) -> dict[str, int]:
    """A site too small for every term would give the intercept's equation without the splines', and
    since splines add up to a constant there may then be no solution. So such sites sit the fit out,
    where they are a small part of their class. Normalising makes up for them."""
    tiny = {site for site, count in patients.items() if count < ROWS_PER_PARAMETER * terms}
    shares = (
        np.bincount(
            [classes[site] for site in patients], [n * (s in tiny) for s, n in patients.items()]
        )
        / sizes
    )
    return {s: n for s, n in patients.items() if s not in tiny or shares[classes[s]] > _SMALL_PART}


def _free_terms(
    regression: Regression, learner: Glm, layout: Layout, sizes: IntArray
) -> BoolArray | None:
    """Each class has only the splines and products that it, and the reference, have the rows for.

    A class is often one site, and the gradient gives its mean of every term. Many means of few
    patients would show who they are.
    """
    columns = history(layout.columns, regression.nuisance.depth)
    free = []
    for size in sizes[1:]:
        supported = set(learner.terms(columns, int(min(size, sizes[0])), len(sizes)))
        free.append([term in supported for term in regression.terms])
    return None if np.all(free) else np.array(free)


def _binary(
    agreement: Agreement,
    layout: Layout,
    spec: Specification,
    nuisance: Nuisance,
    units: tuple[Unit, ...],
    kappa: float | None,
) -> SharedNuisance:
    members = {s: agreement.readiness[s] for s in sorted(s for unit in units for s in unit.sites)}
    first = next(each for each in agreement.setup.specs if each.estimators == spec.estimators)
    key = NuisanceKey(first.number, nuisance)
    seen = np.any([ready.outcomes_seen[key] for ready in members.values()], axis=0)
    if nuisance == spec.chain[-1].model("hazard"):
        _require_followup_and_events(agreement.reading, seen)
    unmodelled = nominal_hazards(nuisance, agreement.setup, agreement.common.outcomes)
    if nuisance.kind in WITHOUT_RARE_OUTCOME and not spec.stratified:
        left_out = np.flatnonzero(~seen.any(axis=(0, 2))).tolist()  # by every site
        unmodelled = dict.fromkeys(left_out, WITHOUT_RARE_OUTCOME[nuisance.kind])
    arms = agreement.setup.arms_modelled(nuisance)
    strata = stratify(nuisance, seen, spec.stratified, arms, unmodelled)
    patients = {site: ready.patients for site, ready in members.items()}
    learner = across_sites(spec.learners[nuisance.kind])
    borrows = len(units) > 1
    is_small_pool = bool(units[0].members)
    consensus = _consensus(agreement, spec, nuisance)
    consensus = consensus if is_small_pool else consensus.without_centres()
    like_pool = nuisance.kind == "hazard" and spec.balances_pools and units[0].is_pool
    total = sum(patients.values())
    regressions = {}
    for stratum in strata.modelled:
        regression = Regression(
            nuisance, (), 2, strata, stratum, None, spec.imputation, like_pool, (total,)
        )
        regressions[stratum] = _joint(
            regression, layout, learner, patients, kappa, borrows, consensus
        )
    if is_small_pool and kappa is None:
        for joint in regressions.values():
            _steady_interactions(joint, strata.columns(layout.columns))
    return SharedNuisance(spec, nuisance, units, strata, regressions)


def _steady_interactions(joint: JointRegression, columns: Sequence[Column]) -> None:
    """Most small sites withhold arm × mediator, so a handful of patients would decide it.

    Shrinking it costs no bias to first order, since every patient's residual corrects the estimate.
    """
    for place, term in enumerate(joint.regression.terms):
        if sorted(columns[factor.column].role for factor in term) == ["arm", "mediator"]:
            joint.objective.penalty[place] += _INTERACTION_PENALTY


def _require_followup_and_events(reading: Reading, seen: BoolArray) -> None:
    """`seen` (outcome, arms, intervals) says where any site has patients with each outcome."""
    without_event, with_event = seen
    if not (without_event | with_event)[:, -1].all():
        raise InputError(
            f"The horizon is beyond the sources' follow-up in column '{reading.time[-1]}'. Choose "
            "an earlier one."
        )
    if not with_event.any():
        raise InputError(
            f"No source has an event in column '{reading.event}' by the horizon. Check its coding."
        )


def _joint(
    without_terms: Regression,
    layout: Layout,
    learner: Glm,
    patients: Mapping[str, int],
    kappa: float | None,
    borrows: bool,
    consensus: Consensus = NO_CONSENSUS,
) -> JointRegression:
    """Choose a regression's terms and penalty, and lay out its parameters."""
    nuisance = without_terms.nuisance
    classes = without_terms.classes
    strata = without_terms.strata
    columns = strata.columns(layout.columns) if strata else history(layout.columns, nuisance.depth)
    total = sum(patients.values())
    typical = int(np.median(list(patients.values())))
    terms = learner.terms(columns, min(total // classes, 4 * typical), classes)
    if consensus.chosen:  # before any splines, since a small site withholds its last terms
        terms = tuple(dict.fromkeys([*polynomial_terms(columns, 1), *consensus.chosen, *terms]))
    if kappa is not None:
        learner = replace(learner, penalty=kappa * total)
    penalty, groups = learner.prior(terms, columns)
    if kappa is not None:
        penalty[0] = 0.0  # Algorithm 1 leaves the intercept free
    if groups is not None:
        is_chosen = [term in consensus.chosen for term in terms]
        penalty[is_chosen] = NEW_TERM_PENALTY
        groups[is_chosen] = 0
    own = own_terms(terms, columns) if borrows else []
    positions = parameter_positions((classes - 1) * len(terms), own, len(patients))
    term_of = np.empty(positions.max() + 1, dtype=np.int64)
    term_of[positions] = np.tile(np.arange(len(terms)), classes - 1)
    objective = Objective(
        name=_name(nuisance),
        start=np.zeros(len(term_of)),
        penalty=penalty[term_of],
        patients=patients,
        positions=dict(zip(patients, positions, strict=True)),
        tuned_groups=None if groups is None else groups[term_of],
        is_blurred=layout.is_blurred and bool(penalty.any()),  # or else it may be separated
    )
    regression = replace(without_terms, terms=terms)
    return JointRegression(regression, objective, tuple(own), centres=consensus.centres_of(terms))
