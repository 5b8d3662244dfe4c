"""Every estimator by name."""

from estimators.methods.base import Estimator
from estimators.methods.gformula import GFormula
from estimators.methods.ipcw import Ipcw
from estimators.methods.ipw import Ipw
from estimators.methods.oneshot import OneShot
from estimators.methods.onestep import OneStep
from estimators.methods.tmle import Tmle

FULL_PROTOCOL: tuple[Estimator, ...] = (GFormula(), Ipw(), Ipcw(), OneStep(), Tmle())
"""Those that a study can list, in the order in which results show them."""

ESTIMATORS = {estimator.name: estimator for estimator in (*FULL_PROTOCOL, OneShot())}
