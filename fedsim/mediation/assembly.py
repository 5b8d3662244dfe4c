"""Putting a site together: the kernel's site, with rows to load and every step to answer."""

import pkgutil
from functools import cache
from importlib import import_module

from estimators.learners.base import CannotFitError, LearnerError
from estimators.methods.base import UndefinedEstimateError
from fedsim.kernel.policy import Policy
from fedsim.kernel.site import Equipment, Site
from fedsim.mediation import site, steps
from fedsim.mediation.site.holdings import Holdings
from fedsim.mediation.site.loaders import Loader
from fedsim.privacy.secure import site_layer

_SAFE_TO_QUOTE = (CannotFitError, LearnerError, UndefinedEstimateError)


def make_site(
    name: str, loader: Loader, emulated: Policy | None = None, simulated: bool = False
) -> Site:
    _import_steps_and_providers()
    given: dict[type, Holdings] = {Holdings: Holdings(name, loader)}
    return Site(
        name,
        Equipment(
            given, loader.policy, emulated or Policy(), site_layer, _SAFE_TO_QUOTE, simulated
        ),
    )


@cache
def _import_steps_and_providers() -> None:
    """Importing them declares them, so no list has to name them."""
    for package in (site, steps):
        for module in pkgutil.iter_modules(package.__path__):
            import_module(f"{package.__name__}.{module.name}")
