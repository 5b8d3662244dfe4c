"""The settings that turn out to have no effect, once it is known which models will be fitted."""

from collections.abc import Iterator

from estimators.estimand.nuisance import PROPENSITY
from estimators.learners.base import Learner
from estimators.learners.glm import Glm
from estimators.methods.specification import Specification
from fedsim.intake.setup import Setup
from fedsim.protocols.handshake.sources.roles import Roles
from fedsim.protocols.job import Job
from fedsim.study.idle import OPTIMIZER_KEYS, IdleSetting, changed_among


def idle_in_models(job: Job, setup: Setup, roles: Roles) -> Iterator[IdleSetting]:
    study = job.study
    needs = {(spec.number, nuisance) for spec in setup.specs for nuisance, _ in spec.needs}
    kinds = {nuisance.kind for _, nuisance in needs}
    for kind, learner in job.learners.items():
        if not any(_fits_with(spec, kind, learner) for spec in setup.specs):
            reason = (
                "no estimator fits a model with it. Remove it, since naming any learner "
                "changes the defaults for folds and for scales"
            )
            yield IdleSetting(f"learners.{kind}", reason)
    if PROPENSITY not in {nuisance for _, nuisance in needs}:
        keys = ["analysis.treatment_probability"]
        yield from changed_among(study, keys, "no estimator of this study weights by treatment")
    if not study.variables.sampling_weight and any(x.unweighted for x in study.data.sites.values()):
        yield IdleSetting("unweighted", "there is no `variables.sampling_weight`")
    if kinds == {"hazard"}:
        yield from changed_among(study, ["analysis.truncate"], "the G-formula has no weights")
    tells_sites_apart = "membership" in kinds and not job.is_one_cohort
    if not (tells_sites_apart or study.analysis.borrow or roles.pooled or roles.together):
        yield from changed_among(study, OPTIMIZER_KEYS, "no model is fitted across sites")
    if all(len(sites) == 1 for sites in job.wanted.values()):
        keys = ["analysis.weights", "analysis.pooling", "analysis.small_sites"]
        reason = "there is one cohort" if job.is_one_cohort else "each role has one source"
        yield from changed_among(study, keys, reason)


def _fits_with(spec: Specification, kind: str, learner: Learner) -> bool:
    """A parametric estimator takes the terms of a regression for b, but not its penalty."""
    own = spec.learners[kind]
    if kind != "nested":
        return own == learner and any(nuisance.kind == kind for nuisance, _ in spec.needs)
    is_taken = own == learner or (isinstance(learner, Glm) and learner.is_parametric)
    stages = range(spec.stages)
    return is_taken and any(spec.regresses(j, refit) for j in stages for refit in (False, True))
