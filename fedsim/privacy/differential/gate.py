"""The gate of a private run. Nothing passes but clipped sums with noise.

It sends no counts of patients, notes or risks, and every declared part whether or not any patient
adds to it. So the form of a reply follows from the request alone.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from hashlib import sha256
from math import inf
from secrets import token_hex
from typing import Any, NamedTuple

import numpy as np

from fedsim.kernel.codec import encode
from fedsim.kernel.contributions import Array, Gram, Histogram, Total
from fedsim.kernel.messages import RELAYED, Charge, Part, Reply
from fedsim.kernel.policy import Policy, refuse_unless
from fedsim.kernel.privacy_terms import Account, PrivacyTerms, PrivateRequest
from fedsim.kernel.seeds import generator
from fedsim.kernel.site.declarations import Declarations
from fedsim.kernel.steps import Entry, Output, Relayed, Sending, Shape
from fedsim.privacy.differential.clipping import Clippable, clipped_sum
from fedsim.privacy.differential.noise import add_noise, noise_deviation
from fedsim.privacy.differential.purse import Purse

PartName = tuple[str, Hashable]


class Release(NamedTuple):
    """One part of a reply, as the request declares it."""

    output: Output[Any]
    shape: Shape
    bound: float
    portion: float


def releases_of(step: Any, declared: Declarations) -> dict[PartName, Release]:
    found = {}
    for name, output in declared.outputs.items():
        bounds, portions = (x(step) if callable(x) else x for x in (output.bound, output.portion))
        for key, shape in declared.parts(output).items():
            bound, portion = (
                x[key] if isinstance(x, Mapping) else x or 0.0 for x in (bounds, portions)
            )
            refuse_unless(
                0 < bound < inf and output.form in (Total, Gram, Histogram),
                f"its {output.words} under `privacy.epsilon`, without a bound on what one patient "
                "adds",
                f"Declare `{name}` with a positive `bound`.",
            )
            refuse_unless(0 < portion < inf, f"its {output.words} without a part of the budget")
            found[name, key] = Release(output, shape, bound, portion)
    return found


def clipped_sums(releases: Mapping[PartName, Release], sending: Sending) -> dict[PartName, Array]:
    """Each part, as it is to be sent but for the noise."""
    sums: dict[PartName, Array] = {}
    for entry in sending:
        refuse_unless(type(entry) is Entry, "anything but noisy sums under `privacy.epsilon`")
        assert isinstance(entry, Entry)
        name = (entry.output, entry.key)
        given = entry.contribution
        refuse_unless(name in releases, "an undeclared output")
        release = releases[name]
        refuse_unless(type(given) is release.output.form, "an output in an undeclared form")
        assert isinstance(given, Clippable)
        once = name not in sums and entry.at is None
        once &= bool(np.bincount(given.patients).max(initial=0) <= 1)
        refuse_unless(once, f"its {release.output.words}, to which a patient adds twice")
        sums[name] = clipped_sum(given, release.bound, release.shape)
    whole = {name: sums.get(name, np.zeros(x.shape)) for name, x in releases.items()}
    return {
        name: total[np.tri(len(total), dtype=bool)] if releases[name].output.form is Gram else total
        for name, total in whole.items()
    }


class PrivateGate:
    """One site's, for one run. Only one whose patients are `simulated` may seed its noise."""

    def __init__(
        self,
        site: str,
        terms: PrivacyTerms,
        policy: Policy,
        account: Callable[[], Account] = Account,
        simulated: bool = False,
    ) -> None:
        refuse_unless(terms.seed is None or simulated, "noise that follows from a seed")
        self._site = site
        self._terms = terms
        self._purse = Purse(site, terms, policy, account() if terms.seed is None else Account())

    def reply(
        self,
        request: PrivateRequest,
        context: Any,
        declared: Declarations,
        sending: Callable[[], Sending],
    ) -> Reply:
        """A request that was answered before, in the same `context`, gets that answer again."""
        releases = releases_of(request.request, declared)
        sums = clipped_sums(releases, sending())
        if not releases:
            self._purse.require_room()
            return Reply((), (), (), 0, None, False)
        digest = sha256(encode([request, context])).hexdigest()
        return self._purse.pay_for(request, digest, partial(self._noisy, request, releases, sums))

    def _noisy(
        self,
        request: PrivateRequest,
        releases: Mapping[PartName, Release],
        sums: Mapping[PartName, Array],
    ) -> Reply:
        whole = sum(release.portion for release in releases.values())
        # Each drawing of noise has a name of its own, so that two are never counted as one.
        drawing = token_hex(8) if self._terms.seed is None else f"{request.spent:.14f}"
        parts = []
        charges = []
        for name, total in sums.items():
            output, _, bound, portion = releases[name]
            rho = self._purse.budget * request.share * portion / whole
            noisy = add_noise(total, bound, rho, self._seeded(request, name))
            relayed = isinstance(output, Relayed)
            parts.append(
                Part(*name, encode(noisy), None, RELAYED) if relayed else Part(*name, noisy, None)
            )
            deviation = noise_deviation(bound, rho, total.size)
            charges.append(Charge(drawing, *name, output.words, rho, deviation))
        return Reply(tuple(parts), (), (), 0, None, False, charges=tuple(charges))

    def _seeded(self, request: PrivateRequest, name: PartName) -> np.random.Generator | None:
        if self._terms.seed is None:
            return None
        return generator(self._terms.seed, self._site, f"{request.spent:.9f}", repr(name))
