"""Sealed relays: what the coordinator only passes on, it cannot read or alter.

A site encrypts each post once, with its own key for the run, and wraps that key for every other
site. AES-SIV needs no nonce, so a retry repeats its bytes, and that is safe.
"""

from collections.abc import Hashable
from dataclasses import dataclass

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from fedsim.errors import DisclosureError
from fedsim.kernel.codec import declare, encode
from fedsim.privacy.keys import Keyring

_KEY_BYTES = 64


@declare
@dataclass(frozen=True)
class Sealed:
    sender: str
    ciphertext: bytes


@declare
@dataclass(frozen=True)
class WrappedKeys:
    """A sender's key, once for each site that may come to need it."""

    by_receiver: dict[str, bytes]


@declare
@dataclass(frozen=True)
class SenderKey:
    """Names the post that brings a site one sender's wrapped key."""

    sender: str


class Sealer:
    def __init__(self, keyring: Keyring) -> None:
        self._keyring = keyring
        self._own = keyring.own_key("posts", _KEY_BYTES)
        self._ciphers = {keyring.site: AESSIV(self._own)}
        self._wrapped: WrappedKeys | None = None

    def seal(self, name: Hashable, value: bytes) -> Sealed:
        site = self._keyring.site
        return Sealed(site, self._ciphers[site].encrypt(value, self._context(site, name)))

    def wrapped_keys(self) -> WrappedKeys:
        site = self._keyring.site
        self._wrapped = self._wrapped or WrappedKeys(
            {
                peer: self._between(peer).encrypt(self._own, self._context(site, peer))
                for peer in self._keyring.peers
                if peer != site
            }
        )
        return self._wrapped

    def learn(self, sender: str, wrapped: bytes) -> None:
        key = self._opened(self._between(sender), wrapped, sender, self._keyring.site)
        self._ciphers[sender] = AESSIV(key)

    def open(self, name: Hashable, sealed: Sealed) -> bytes:
        return self._opened(self._ciphers[sealed.sender], sealed.ciphertext, sealed.sender, name)

    def _between(self, peer: str) -> AESSIV:
        return AESSIV(self._keyring.shared_key(peer, "wrapping", length=_KEY_BYTES))

    def _context(self, sender: str, name: Hashable) -> list[bytes]:
        """What a ciphertext is bound to: the run, its sender and its name."""
        return [encode([self._keyring.nonce, sender, name])]

    def _opened(self, cipher: AESSIV, ciphertext: bytes, sender: str, name: Hashable) -> bytes:
        try:
            return cipher.decrypt(ciphertext, self._context(sender, name))
        except InvalidTag:
            raise DisclosureError(
                f"something that was relayed from site {sender} has been altered on its way."
            ) from None
