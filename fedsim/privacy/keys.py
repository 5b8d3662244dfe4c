"""A site's keys for one run, and how it comes to trust the other sites'.

They are derived from the run's secret, which the site's `Safe` keeps.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fedsim.errors import DisclosureError, KeysLostError
from fedsim.kernel.codec import declare, encode
from fedsim.privacy.safe import KEYS_LOST
from fedsim.tables.labels import site_key


@declare
@dataclass(frozen=True)
class RunNonce:
    value: bytes


@declare
@dataclass(frozen=True)
class PublicKey:
    """A site's X25519 key for the run, signed with its identity if its policy has a secret."""

    key: bytes
    signature: bytes


@declare
@dataclass(frozen=True)
class Directory:
    keys: dict[str, PublicKey]


def derive(secret: bytes, *purpose: str | bytes, length: int = 32) -> bytes:
    return HKDF(SHA256(), length, salt=None, info=encode(["fedsim", *purpose])).derive(secret)


def is_signed_by(identity: str, signature: bytes, statement: bytes) -> bool:
    """`identity` is as `identity_of` gives it."""
    try:
        Ed25519PublicKey.from_public_bytes(bytes.fromhex(identity)).verify(signature, statement)
    except InvalidSignature:
        return False
    return True


def identity_of(policy_secret: str) -> str:
    """The public key, in hexadecimal, by which other sites' policies can pin this one."""
    return signing_key(policy_secret).public_key().public_bytes_raw().hex()


def signing_key(policy_secret: str) -> Ed25519PrivateKey:
    return Ed25519PrivateKey.from_private_bytes(derive(policy_secret.encode(), "identity"))


class Keyring:
    """`pins` holds the identities that the site's policy expects, by site."""

    def __init__(
        self,
        site: str,
        nonce: RunNonce,
        run_secret: bytes,
        policy_secret: str | None,
        pins: Mapping[str, str],
    ) -> None:
        self.site = site
        self.nonce = nonce.value
        self._policy_secret = policy_secret
        self._pins = pins
        self._own = run_secret
        self._private = X25519PrivateKey.from_private_bytes(derive(self._own, "agreement"))
        self._peers: dict[str, bytes] = {}
        self._shared: dict[str, bytes] = {}
        self._derived: dict[tuple[str, str], bytes] = {}

    @property
    def peers(self) -> list[str]:
        """Every site in the directory, this one included; none before it has come."""
        return list(self._peers)

    def public_key(self) -> PublicKey:
        key = self._private.public_key().public_bytes_raw()
        secret = self._policy_secret
        signed = self._statement(self.site, key)
        return PublicKey(key, signing_key(secret).sign(signed) if secret else bytes(64))

    def trust(self, directory: Directory) -> None:
        if directory.keys[self.site].key != self._private.public_key().public_bytes_raw():
            raise KeysLostError(KEYS_LOST)
        for site, public in directory.keys.items():
            if self._pins and site != self.site:
                self._require_pinned(site, public)
        self._peers = {site: public.key for site, public in directory.keys.items()}

    def own_key(self, purpose: str, length: int = 32) -> bytes:
        return derive(self._own, purpose, length=length)

    def shared_key(self, peer: str, purpose: str, length: int = 32) -> bytes:
        """A key that only this site and `peer` can work out."""
        if peer not in self._shared:
            public = X25519PublicKey.from_public_bytes(self._peers[peer])
            self._shared[peer] = self._private.exchange(public)
        if (peer, purpose) not in self._derived:
            key = derive(self._shared[peer], self.nonce, purpose, length=length)
            self._derived[peer, purpose] = key
        return self._derived[peer, purpose]

    def _statement(self, site: str, key: bytes) -> bytes:
        return encode(["fedsim run key", site_key(site), self.nonce, key])

    def _require_pinned(self, site: str, public: PublicKey) -> None:
        pins = {site_key(name): identity for name, identity in self._pins.items()}
        if site_key(site) not in pins:
            raise DisclosureError(
                f"its policy pins other sites' keys, but not that of site {site}. Add it under "
                "`[peers]` there, or leave that site out."
            )
        if not is_signed_by(
            pins[site_key(site)], public.signature, self._statement(site, public.key)
        ):
            raise DisclosureError(
                f"the key that it was given for site {site} is not the one that its policy pins. "
                "Either that site's secret has changed, or someone is posing as it."
            )
