"""The second round: which stages a site can serve, alone or in a pool."""

from dataclasses import dataclass

import numpy as np

from estimators.cohort import TIME_TOLERANCE, Cohort, weighted
from estimators.nuisances.fitted import NuisanceKey
from fedsim.disclosure.outcomes import ENDPOINTS, OutcomeCounts
from fedsim.intake.cohort.encoding import Encoded
from fedsim.intake.cohort.picking import Picker
from fedsim.intake.instructions import Reading
from fedsim.intake.records import Records
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Count, CrossTable, Estimated, Flags, Text, Total
from fedsim.kernel.policy import Policy
from fedsim.kernel.steps import Gathered, Note, Risk, Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SiteName
from fedsim.protocols.at_site.fitting import LocalFitter
from fedsim.protocols.at_site.groups import Groups
from fedsim.protocols.handshake.steps.eligibility import Eligibility
from fedsim.protocols.handshake.steps.subgroups import releasable


def _by_stage(step: Step, setup: Setup) -> dict[int, Shape]:
    return dict.fromkeys(range(len(setup.suppliers)), ())


def _by_subgroup(step: Step, setup: Setup) -> dict[None, Shape]:
    return {None: (len(setup.subgroups),)}


def _by_binary_nuisance(step: Step, setup: Setup) -> dict[NuisanceKey, Shape]:
    return {
        NuisanceKey(spec.number, nuisance): (2, *spec.extent(nuisance, setup.intervals))
        for spec in setup.specs
        for nuisance, _ in spec.needs
        if not nuisance.is_membership and not spec.is_repeat
    }


def _by_pooled_nuisance(
    step: Step, setup: Setup, known: OutcomeCounts, site: SiteName
) -> dict[NuisanceKey, Shape]:
    """List the models of follow-up, at a site that is pooled to hide small cells."""
    shapes = _by_binary_nuisance(step, setup) if site in known.pooled else {}
    return {
        key: x[-1:] for key, x in shapes.items() if key.nuisance.kind in ("hazard", "censoring")
    }


def _pooled(step: Step, key: NuisanceKey, known: OutcomeCounts) -> tuple[str, ...]:
    return known.pooled


@declare
@dataclass(frozen=True)
class Prepare(Step):
    """Encode your rows as agreed, and say why you cannot serve a stage, where you cannot."""

    patients = Gathered[None]("arm sizes", form=Count)
    arm_rows = Gathered[None]("arm sizes", (2, 2), form=CrossTable)
    total_weight = Gathered[None]("sums of sampling weights", outcomes=())
    arm_weights = Gathered[None]("arm sizes", (2,), outcomes=())
    has_missed = Gathered[None]("eligibility", form=Flags)
    barred_alone = Gathered("eligibility", parts=_by_stage, form=Text)
    barred_from_pool = Gathered("eligibility", parts=_by_stage, form=Text)
    marginal = Gathered("eligibility", parts=_by_stage, form=Flags)
    can_lead_pool = Gathered("eligibility", parts=_by_stage, form=Flags)
    rough = Gathered[None]("eligibility", form=Text)
    events_on_grid = Gathered[None]("eligibility", form=Flags)
    arms_with_events = Gathered[None]("eligibility", (2,), form=Flags)
    subgroups = Gathered("eligibility", parts=_by_subgroup, form=Flags)
    outcomes_seen = Gathered("which outcomes occur", parts=_by_binary_nuisance, form=Flags)
    outcomes_seen_in_pool = Summed(
        "which outcomes occur",
        parts=_by_pooled_nuisance,
        form=Estimated,
        among=_pooled,
        outcomes=ENDPOINTS,
        bounded=True,
    )
    """A secret positive number for each interval with the outcome. A total says only if any has."""

    def at_site(
        self,
        records: Records,
        encoded: Encoded,
        groups: Groups,
        eligibility: Eligibility,
        setup: Setup,
        policy: Policy,
        reading: Reading,
        site: SiteName,
        fitter: LocalFitter,
        known: OutcomeCounts,
    ) -> Sending:
        cohort = encoded.cohort
        yield self.patients(_everyone(cohort))
        if cohort.sampling is not None:
            yield self.total_weight(Total(cohort.sampling, cohort.patient))
        yield from _repeated_releases(setup, policy, records.rows)
        stages = range(len(setup.suppliers))
        if setup.subgroups and setup.resample is None:
            summed = [cohort] if site in reading.targets else []
            if records.arm is not None:
                summed += [groups.at(stage, arm).rows for stage in stages for arm in (0, 1)]
            filled = [(~records.variables[x.variable].blank).sum() for x in setup.subgroups]
            # With too few values, all rows stand at the first level.
            is_filled = np.array(filled) >= policy.min_cell
            yield self.subgroups(Flags(is_filled & releasable(summed, setup, policy.min_cell)))
        if records.arm is None:  # it is only in the target
            yield from map(Note, encoded.notes)
            return
        from_pool = [eligibility.bar_from_pool(stage) for stage in stages]
        alone = [eligibility.bar_alone(stage) for stage in stages]
        for stage in stages:
            yield self.barred_from_pool(Text(from_pool[stage]), stage)
            yield self.barred_alone(Text(alone[stage]), stage)
        if all(from_pool):
            return
        yield from map(Note, encoded.notes)
        yield from map(Risk, encoded.risks)
        if not all(alone) and not setup.shares_models:
            for text in eligibility.roughness(as_outcome=not alone[-1]):
                yield self.rough(Text(text))
        for stage in (
            stage for stage in stages if setup.pools_small_sites and not from_pool[stage]
        ):
            yield self.marginal(Flags(np.array(eligibility.is_marginal(stage))), stage)
            yield self.can_lead_pool(Flags(np.array(eligibility.can_lead_pool(stage))), stage)
        latest = max(stage for stage in stages if not from_pool[stage])
        # Who reaches a visit depends on the outcome, so it must not decide a site's weight.
        counted = 0 if setup.chain.has_visits else latest
        yield self.arm_rows(_with_and_without(cohort, setup.chain[counted].observed, reading))
        if setup.weighs_missed or cohort.sampling is not None:
            yield self.has_missed(Flags(np.array(bool(encoded.missed))))
            yield self.arm_weights(_weights_by_arm(cohort, setup.chain[counted].observed))
        yield self.events_on_grid(Flags(np.array(_events_on_grid(records, setup))))
        if latest == stages[-1]:
            failed = [groups.at(counted, arm).rows.event.any() for arm in (0, 1)]
            yield self.arms_with_events(Flags(np.array(failed)))
        if setup.may_share_models:
            yield from self._outcomes_seen(fitter, setup, known, site, encoded.picker)

    def _outcomes_seen(
        self,
        fitter: LocalFitter,
        setup: Setup,
        known: OutcomeCounts,
        site: SiteName,
        picker: Picker,
    ) -> Sending:
        """Say in which intervals each model's outcomes occur among enough patients at risk."""
        in_pool = _by_pooled_nuisance(self, setup, known, site)
        for key in _by_binary_nuisance(self, setup):
            seen = fitter.seen_for_sharing(setup.specs[key.spec], key.nuisance)
            if key in in_pool:
                occurs = seen[1].any(axis=0)
                sizes = np.exp(
                    picker.generator("seen", key.nuisance.label).uniform(-9, 9, len(occurs))
                )
                yield self.outcomes_seen_in_pool(Estimated(occurs * sizes, fitter.patients), key)
                seen[1] = False
            yield self.outcomes_seen(Flags(seen), key)


def _repeated_releases(setup: Setup, policy: Policy, patients: int) -> Sending:
    """Refuse more releases of the same rows than the policy allows, before any is made."""
    fits = max(spec.folds * (spec.split + 1) * (spec.imputation + 1) for spec in setup.specs)
    policy.require_within("max_bootstrap", setup.draws, "bootstrap draws")
    policy.require_within("max_fits", fits, "fits of one model (folds × repeats × imputations)")
    if fits >= patients:
        yield Risk("other sites receive more fits of each of its models than it has patients")


def _everyone(rows: Cohort) -> Count:
    return Count(np.ones(len(rows)), rows.patient)


def _with_and_without(cohort: Cohort, depth: int, reading: Reading) -> CrossTable:
    """Tabulate each arm's patients with the history up to `depth`, and without it. The paper's
    presets need the first exactly, and so leave out the second."""
    once = np.unique(cohort.patient, return_index=True)[1]
    lacks = np.where(cohort.observed[once] >= depth, 0, -1 if reading.paper_preset else 1)
    return CrossTable(cohort.arm[once], lacks, (2, 2))


def _weights_by_arm(cohort: Cohort, depth: int) -> Total:
    in_arm = (cohort.arm == np.arange(2)[:, None]) & (cohort.observed >= depth)
    return Total(weighted(1.0 * in_arm, cohort.weights(depth)), cohort.patient)


def _events_on_grid(records: Records, setup: Setup) -> bool:
    if records.time is None or records.event is None:
        return True
    grid = np.array(setup.grid)[np.array(setup.horizons) - 1]
    times = np.unique(records.time[(records.ended > 0) & (records.time <= grid[-1])])
    nearest = grid[np.searchsorted(grid, times - TIME_TOLERANCE * grid[-1])]
    return bool(np.allclose(times, nearest))
