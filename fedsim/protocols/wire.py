"""Importing this declares the classes of `estimators` and `disclosure` that messages may hold."""

from estimators.cohort import Column
from estimators.estimand.chain import Chain, ChainLink
from estimators.estimand.effects import Estimand, Stage
from estimators.estimand.layout import Layout, Member, TargetSite, Unit
from estimators.estimand.nuisance import Nuisance
from estimators.estimand.pool_law import PoolLaw
from estimators.estimand.subgroup import Subgroup
from estimators.inference.block_covariance import BlockCovariance
from estimators.inference.estimate import JointEstimate
from estimators.inference.paths import PathTest
from estimators.learners.consensus import Consensus
from estimators.learners.external import Boosting, EconmlForest, ScikitLearner
from estimators.learners.forests import Forest, HonestForest
from estimators.learners.glm import Glm
from estimators.learners.own import ShippedLearner
from estimators.learners.stepwise import Stepwise
from estimators.learners.super_learner import SuperLearner
from estimators.methods.base import Centring, Solution
from estimators.methods.catalogue import ESTIMATORS
from estimators.methods.plug_in import PlugIn
from estimators.methods.specification import Specification
from estimators.models.composite import Blend, Opaque, SideBySide
from estimators.models.linear import Linear
from estimators.models.trees import Trees
from estimators.nuisances.fitted import (
    BorrowedModel,
    FluctuationKey,
    MomentKey,
    NestedKey,
    NuisanceKey,
    OwnTermsKey,
    TargetTotalKey,
)
from estimators.nuisances.strata import Strata, StratifiedModel
from estimators.private.influence import SourceModels
from estimators.private.marginals import Domain, Marginal
from estimators.private.plan import Fitted
from estimators.private.posterior import Posterior
from estimators.private.sample import Form
from estimators.private.synthetic import SyntheticPopulation
from estimators.private.terms import Basis
from estimators.sensitivity.bound import Benchmark, Sensitivity
from fedsim.disclosure.outcomes import OutcomeCell, OutcomeCounts
from fedsim.kernel.codec import declare

_PLANS = (
    TargetSite,
    OutcomeCell,
    OutcomeCounts,
    Column,
    ChainLink,
    Chain,
    Stage,
    Estimand,
    Member,
    Unit,
    Layout,
    Specification,
    Subgroup,
    PoolLaw,
)
_KEYS = (NuisanceKey, NestedKey, FluctuationKey, TargetTotalKey, MomentKey, OwnTermsKey)
_NUISANCES = (Nuisance, Strata, StratifiedModel, BorrowedModel)
_MODELS = (Linear, Trees, Blend, SideBySide, Opaque)
_LEARNERS = (
    *(Glm, Stepwise, Consensus, SuperLearner, ShippedLearner),
    *(Boosting, EconmlForest, Forest, HonestForest, ScikitLearner),
)
_ESTIMATES = (
    *map(type, ESTIMATORS.values()),
    PlugIn,
    Centring,
    Solution,
    JointEstimate,
    BlockCovariance,
    Benchmark,
    Sensitivity,
    PathTest,
)
_PRIVATE = (Domain, Marginal, Basis, Form, Posterior, SyntheticPopulation, Fitted, SourceModels)

for _kind in (*_PLANS, *_KEYS, *_NUISANCES, *_MODELS, *_LEARNERS, *_ESTIMATES, *_PRIVATE):
    declare(_kind)
