"""The gate of a private run. Nothing passes but clipped sums with noise.

It sends no counts of patients, notes or risks, and every declared part whether or not any patient
adds to it. So the form of a reply follows from the request alone.
"""

from collections.abc import Callable, Hashable, Mapping
from hashlib import sha256
from math import inf
from typing import Any, NamedTuple

import numpy as np

from fedsim.errors import DisclosureError
from fedsim.kernel.codec import encode
from fedsim.kernel.contributions import Array, Gram, Histogram, Total
from fedsim.kernel.messages import RELAYED, Charge, Part, Reply
from fedsim.kernel.policy import refuse_unless
from fedsim.kernel.privacy_terms import PrivacyTerms, PrivateRequest
from fedsim.kernel.seeds import generator
from fedsim.kernel.site.declarations import Declarations
from fedsim.kernel.steps import Entry, Output, Relayed, Sending, Shape
from fedsim.privacy.differential.clipping import Clippable, clipped_sum
from fedsim.privacy.differential.journal import Journal
from fedsim.privacy.differential.noise import add_noise, noise_deviation, rho_within

_ROUNDING = 1e-9  # of shares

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

    def __init__(self, site: str, terms: PrivacyTerms, simulated: bool = False) -> None:
        refuse_unless(terms.seed is None or simulated, "noise that follows from a seed")
        self._site = site
        self._terms = terms
        self._budget = rho_within(terms.epsilon, terms.delta)
        self._journal = Journal(site, terms.run, on_disk=terms.seed is None)

    def reply(
        self,
        request: PrivateRequest,
        context: Any,
        declared: Declarations,
        sending: Callable[[], Sending],
    ) -> Reply:
        """A request that was answered before, in the same `context`, gets that answer again."""
        releases = releases_of(request.request, declared)
        if not releases:
            clipped_sums(releases, sending())
            return Reply((), (), (), 0, None, False)
        digest = sha256(encode([request, context])).hexdigest()
        earlier = self._journal.read()
        if digest in earlier:
            return earlier[digest]
        self._require_budget(request, sum(x.rho for each in earlier.values() for x in each.charges))
        whole = sum(release.portion for release in releases.values())
        parts = []
        charges = []
        for name, total in clipped_sums(releases, sending()).items():
            output, _, bound, portion = releases[name]
            rho = self._budget * request.share * portion / whole
            noisy = add_noise(total, bound, rho, self._seeded(request, name))
            relayed = isinstance(output, Relayed)
            parts.append(
                Part(*name, encode(noisy), None, RELAYED) if relayed else Part(*name, noisy, None)
            )
            deviation = noise_deviation(bound, rho, total.size)
            charges.append(Charge(digest[:16], *name, output.words, rho, deviation))
        reply = Reply(tuple(parts), (), (), 0, None, False, charges=tuple(charges))
        self._journal.write(digest, reply)
        return reply

    def _require_budget(self, request: PrivateRequest, recorded: float) -> None:
        spent = recorded / self._budget
        if self._terms.seed is None and spent < request.spent - _ROUNDING:
            raise DisclosureError(
                "it has no record of what it released earlier in this run, as after a move to "
                "another machine, so it will release no more. A run in a new output folder spends "
                "a new budget."
            )
        if not 0 < request.share <= 1.0 - max(spent, request.spent) + _ROUNDING:
            raise DisclosureError(
                f"it has {max(1.0 - spent, 0.0):.1%} of its privacy budget left, and is asked for "
                f"{request.share:.1%}. Give earlier rounds a smaller `share`."
            )

    def _seeded(self, request: PrivateRequest, name: PartName) -> np.random.Generator | None:
        if self._terms.seed is None:
            return None
        return generator(self._terms.seed, self._site, f"{request.spent:.9f}", repr(name))
