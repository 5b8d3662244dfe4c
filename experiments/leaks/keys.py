"""Readers that go for the masks and the keys, in place of the statistics."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from experiments.leaks.claims import Claim, Claims
from experiments.leaks.sums import as_sum
from experiments.leaks.views import View, Wiretap
from fedsim.errors import KeysLostError
from fedsim.intake.loaders import FrameLoader
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import decode, encode
from fedsim.kernel.messages import SEALED, Reply
from fedsim.privacy.keys import Keyring, RunNonce
from fedsim.privacy.masking import Masked
from fedsim.privacy.ring import from_ring, subtract_from
from fedsim.privacy.safe import Safe
from fedsim.privacy.sealing import Sealer
from fedsim.protocols.full.shared_models.steps.fit_jointly import FitJointly, RegressionKey
from fedsim.run.deployment import Deployment


def reused_mask(tap: Wiretap, deployment: Deployment, site: str, newcomer: pd.DataFrame) -> Claims:
    """While the run lasts: a site restarts with one more row, and is asked for a gradient again.
    Under the same mask, the difference of the two replies would be that row's."""
    asked = list(map(decode, tap.envelopes[site]))
    place = next((n for n, x in enumerate(asked) if isinstance(x.request, FitJointly)), None)
    loader = deployment.loaders[site]
    if place is None or not isinstance(loader, FrameLoader):
        return
    posts = tuple(post for each in asked[: place + 1] for post in each.posts)
    grown = replace(loader, frame=pd.concat([loader.frame, newcomer], ignore_index=True))
    restarted = replace(deployment, loaders={**deployment.loaders, site: grown}).makers()[site]()
    again = decode(restarted.answer(encode(replace(asked[place], first_post=0, posts=posts))))
    columns = tap.view.facts[Setup.__name__].columns
    for part in again.parts if isinstance(again, Reply) else ():
        if part.output == FitJointly.gradient.name and isinstance(part.value, Masked):
            before = tap.view.rounds[asked[place].round].parts[part.output, part.key][site].value
            words = part.value.words.reshape(2, -1).view(np.uint64).copy()
            subtract_from(words, before.words.reshape(2, -1).view(np.uint64))
            change = from_ring(words).reshape(before.words.shape[1:])[0]
            total = as_sum(
                tap.view.facts[RegressionKey(cast(int, part.key))].terms, change, columns
            )
            if total[0]:
                yield Claim(total[1:] / total[0])


def parts_opened(view: View, site: str) -> int:
    """After the run: how many of a site's sealed parts open, with what its state folder holds."""
    nonce = view.facts.get(RunNonce.__name__)
    try:
        run = Safe(site).secret_of(nonce.value, may_be_new=False) if nonce else None
    except KeysLostError:
        run = None
    if run is None or nonce is None:
        return 0
    sealer = Sealer(Keyring(site, nonce, run.secret, None, {}))
    parts = (by_site.get(site) for each in view.rounds.values() for by_site in each.parts.values())
    sealed = (part for part in parts if part and part.protection == SEALED)
    return sum(bool(sealer.open(part.post_name(site), decode(part.value))) for part in sealed)
