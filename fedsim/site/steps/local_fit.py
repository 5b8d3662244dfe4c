"""Fitting, with cross-fitting, the nuisance models that need one site's rows alone."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from estimators.learners.base import CannotFitError, Fit, Learner, Training, mean_loss
from estimators.learners.glm import Glm
from estimators.learners.stepwise import Stepwise
from estimators.models.base import Model
from estimators.nuisance import Pieces, Piecewise, cut, extent, outcomes_seen
from estimators.recipe import Nuisance, Recipe
from fedsim.protocol.messages import FitLocal, Statistic, Summaries
from fedsim.site.session import Session

SMALL_ARM = 100
"""Below this many patients in an arm, the default learner is one GLM fitted on all rows."""


def fit_local(request: FitLocal, session: Session) -> Summaries:
    reply, setup = Summaries(), session.board.setup
    for number, recipe in enumerate(setup.recipes):
        for nuisance, stage in recipe.needs():
            known = nuisance == ("treatment", 0) and session.site in setup.known_treatment
            key = (number, *nuisance, session.site)
            if (
                stage not in request.stages
                or nuisance[0] == "membership"
                or known
                or key in reply.models
            ):
                continue
            try:
                reply.models[key] = fit_nuisance(session, number, nuisance, reply)
            except CannotFitError as error:
                reply.declined.setdefault(stage, f"its {nuisance[0]} model would rest on {error}")
    return reply


def learner_at_site(session: Session, recipe: Recipe, kind: str) -> tuple[Learner, int]:
    """The learner and the number of folds that this site uses."""
    learner = recipe.learners[kind]
    small = min(session.group(0, arm).patients for arm in (0, 1)) < SMALL_ARM
    return (
        (Glm(penalty=None), 1)
        if small and isinstance(learner, Stepwise)
        else (learner, recipe.folds)
    )


def fit_nuisance(
    session: Session, number: int, nuisance: Nuisance, reply: Summaries
) -> tuple[Piecewise, ...]:
    """One model for each fold. Its loss and any remarks go into `reply`."""
    setup, cohort, recipe = session.board.setup, session.cohort, session.board.setup.recipes[number]
    counts = outcomes_seen(
        nuisance, cohort, setup.columns, extent(nuisance, recipe, setup.intervals)
    )
    pieces = cut(nuisance, counts > 0, recipe.stratified, setup.arms_modelled(nuisance))
    learner, folds = learner_at_site(session, recipe, nuisance[0])
    models: list[dict[int, Model]] = [{} for _ in range(folds)]
    losses, records, patients = [], [], 0
    for piece in pieces.names:
        whole, rows = pieces.training(piece, cohort, setup.columns, session.min_cell)
        patients = max(patients, whole.patients)
        for fold in range(folds):
            held = cohort.folds[recipe.split, rows] == fold
            training, held_out = (
                (whole.take(~held), whole.take(held)) if folds > 1 else (whole, whole)
            )
            seed = session.seed(*nuisance, piece, recipe.split, fold)
            fit = _fit_piece(learner, replace(training, seed=seed), pieces)
            models[fold][piece] = fit.model
            remark(fit, nuisance[0], reply.notes.append)
            if len(held_out.patient):
                losses.append(mean_loss(fit.model.predict(held_out.x), held_out))
                records.append(len(held_out.patient))
    if losses:
        loss = np.array(np.average(losses, weights=records))
        reply.statistics["loss", number, *nuisance, folds > 1] = Statistic(loss, patients)
    return tuple(Piecewise(pieces, by_piece) for by_piece in models)


def _fit_piece(learner: Learner, training: Training, pieces: Pieces) -> Fit:
    """Fit, but never without the terms that carry the effect."""
    if training.patients < training.min_cell:
        raise CannotFitError(f"fewer than {training.min_cell} patients")
    fit = learner.fit(training)
    for column, values in zip(training.columns, training.x, strict=True):
        if column.role in pieces.essential_roles:
            thin = np.ptp(values) == 0 or training.is_thin(values, training.min_cell)
            if thin or column.name in fit.withheld:
                raise CannotFitError(f"too few patients to show the effect of {column.name}")
    return fit


def remark(fit: Fit, kind: str, note: Callable[[str], None]) -> None:
    """Say what a fit left out, or that it did not settle."""
    if fit.withheld:
        note(f"its {kind} model leaves out terms that too few patients support")
    if fit.redundant:
        note("its models leave out columns that are constant or collinear there")
    if not fit.converged:
        note(f"its {kind} model did not converge, as happens when a column separates the outcomes")
