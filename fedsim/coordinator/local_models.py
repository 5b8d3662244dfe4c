"""The round in which each source fits its own models, and their relay to the others."""

import numpy as np

from estimators.nuisance import Pieces, Piecewise
from fedsim.coordinator.roles import leave_out, post_plan, require_sources
from fedsim.coordinator.run import Run
from fedsim.protocol.messages import FitLocal


def fit_local_models(run: Run) -> None:
    supplying = {
        stage
        for recipe in run.board.setup.recipes
        for (kind, _), stage in recipe.needs()
        if stage is not None and kind != "membership"
    }
    stages: dict[str, list[int]] = {}
    for stage in sorted(supplying):
        if not run.is_pooled(stage) and not run.study.analysis.borrow:
            for site in run.findings.serving[stage]:
                stages.setdefault(site, []).append(stage)
    replies = run.ask({site: FitLocal(tuple(at)) for site, at in stages.items()}) if stages else {}
    for site, reply in replies.items():
        for stage, reason in reply.declined.items():
            leave_out(run, site, stage, reason)
    require_sources(run)
    post_plan(run)
    for site, reply in replies.items():
        for key, models in reply.models.items() if site in run.sources else ():
            run.channel.post(key, models, to=audience(run, key[0], key[1]), origin=site)
        for (_, number, kind, depth, held_out), loss in reply.statistics.items():
            record_loss(run, number, (kind, depth), site, float(loss.values), held_out)
    _post_known_treatment(run)


def audience(run: Run, number: int, kind: str) -> list[str] | None:
    """Who needs a model. Unless TMLE's covariates are regressors, the target needs few of them."""
    recipe = run.board.setup.recipes[number]
    needed = recipe.refits or (recipe.density and kind in ("hazard", "mediator"))
    return None if needed else run.sources


def record_loss(
    run: Run, number: int, nuisance: tuple[str, int], site: str, loss: float, held_out: bool
) -> None:
    if not run.board.setup.recipes[number].split:
        kind, depth = nuisance
        given = depth and kind in ("treatment", "membership", "missingness", "nested")
        name = f"{kind} given mediator block {depth}" if given else kind
        run.diagnose(
            "losses",
            estimators=run.family(number),
            model=name,
            site=site,
            loss=loss,
            held_out=held_out,
        )


def _post_known_treatment(run: Run) -> None:
    known = run.board.setup.known_treatment
    for unit, sites in run.board.plan.members.items():
        chances = {known.get(site) for site in sites}
        if len(chances) == 1 and None not in chances:
            pieces = Pieces(("treatment", 0), np.full((1, 1), chances.pop(), dtype=float), True)
            for number in range(len(run.board.setup.recipes)):
                run.channel.post((number, "treatment", 0, unit), (Piecewise(pieces, {}),))
        elif chances != {None}:
            run.remark(
                "Known treatment probabilities differ within a pool, so the pool's is estimated."
            )
