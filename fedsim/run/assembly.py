"""Putting a site together: the kernel's site, with rows to load and every step to answer."""

import pkgutil
from functools import cache, partial
from importlib import import_module

from estimators.learners.base import CannotFitError, LearnerError
from estimators.methods.base import UndefinedEstimateError
from fedsim import protocols
from fedsim.intake.cohort.outcomes import count_outcomes_at_site
from fedsim.intake.holdings import Holdings, digest_rows
from fedsim.intake.loaders import Loader
from fedsim.kernel.codec import PostReader
from fedsim.kernel.policy import Policy
from fedsim.kernel.site.answering import Equipment, Site
from fedsim.kernel.site.oversight import Oversight
from fedsim.privacy.differential.gate import PrivateGate
from fedsim.privacy.safe import Safe
from fedsim.privacy.secure import site_layer

_SAFE_TO_QUOTE = (LearnerError, UndefinedEstimateError)


def make_site(
    name: str,
    loader: Loader,
    emulated: Policy | None = None,
    simulated: bool = False,
    oversight: Oversight | None = None,
    safe: Safe | None = None,
    read_post: PostReader | None = None,
    secret: str | None = None,
) -> Site:
    import_steps()
    safe = safe or Safe(name, simulated)
    equipment = Equipment(
        given={Holdings: Holdings(name, loader, simulated, secret), Safe: safe},
        policy_file=loader.policy,
        emulated_policy=emulated or Policy(),
        make_layer=site_layer,
        input_errors=_SAFE_TO_QUOTE,
        thin_errors=(CannotFitError,),
        digest_rows=None if simulated else digest_rows,
        count_outcomes=count_outcomes_at_site,
        oversight=oversight or Oversight(),
        read_post=read_post or PostReader(),
        end_run=safe.destroy,
        make_private_gate=partial(PrivateGate, account=loader.account, simulated=simulated),
    )
    return Site(name, equipment)


@cache
def import_steps() -> None:
    """Importing them declares them and their providers, so no list has to name them."""
    for module in pkgutil.walk_packages(protocols.__path__, f"{protocols.__name__}."):
        if "steps" in module.name.split("."):
            import_module(module.name)
