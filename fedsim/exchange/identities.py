"""A party's lasting keys: one to sign its files, and one to read those that are meant for it."""

import secrets
from hashlib import sha256
from pathlib import Path
from typing import Annotated, Literal, Self

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from pydantic import Field

from fedsim.errors import InputError
from fedsim.kernel.settings import SettingsTable
from fedsim.privacy.keys import derive, identity_of, signing_key
from fedsim.storage.atomic import write_for_good
from fedsim.study.settings_files import read_toml, validate

Hex = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
CARD = "card.toml"
_SHORTEST_SECRET = 32


def fingerprint(digest: str) -> str:
    """The first 128 bits, in groups that can be read out over the telephone."""
    return " ".join(digest[start : start + 4] for start in range(0, 32, 4))


class PublicKeys(SettingsTable):
    """`identity` is an Ed25519 key, which a policy's `[peers]` can pin. `reading` is X25519."""

    identity: Hex
    reading: Hex

    @property
    def fingerprint(self) -> str:
        return fingerprint(sha256((self.identity + self.reading).encode()).hexdigest())


class Card(SettingsTable):
    """What a site gives the analyst. It is public."""

    format: Literal[1] = 1
    name: str = Field(min_length=1, max_length=80)
    keys: PublicKeys


def read_card(path: Path) -> Card:
    try:
        return validate(Card, read_toml(path))
    except InputError as error:
        raise InputError(f"{path} is no card, as `fedsim site init` writes one. {error}") from None


class PrivateKeys:
    """Both follow from one secret."""

    def __init__(self, secret: str | None = None) -> None:
        self.secret = secret or secrets.token_hex(32)
        self.signing = signing_key(self.secret)
        self.reading = X25519PrivateKey.from_private_bytes(derive(self.secret.encode(), "reading"))

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            secret = path.read_text(encoding="utf-8").strip()
        except (OSError, ValueError):
            secret = ""
        if len(secret) < _SHORTEST_SECRET:
            raise InputError(f"Cannot read the secret key in {path}. Restore it from a copy.")
        return cls(secret)

    def write(self, path: Path) -> None:
        write_for_good(path, f"{self.secret}\n")

    @property
    def noise_secret(self) -> str:
        """The noise secret keys a site's blurring, folds, resamples and imputations."""
        return derive(self.secret.encode(), "noise").hex()

    @property
    def public(self) -> PublicKeys:
        reading = self.reading.public_key().public_bytes_raw().hex()
        return PublicKeys(identity=identity_of(self.secret), reading=reading)
