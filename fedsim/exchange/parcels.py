"""One file of the exchange. docs/exchange.md describes the format.

A parcel is a line that gives its version, a signed header, and a body that only its reader can
decrypt. The header is checked first, so a bad file costs its reader a few hundred bytes.
"""

import re
from hashlib import sha256
from typing import BinaryIO, Literal, NamedTuple, Self

import msgpack
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from fedsim import limits
from fedsim.errors import DisclosureError, InputError
from fedsim.exchange.identities import PrivateKeys, PublicKeys
from fedsim.formatting import size
from fedsim.privacy.keys import derive, is_signed_by

WIRE_FORMAT = 2
"""Of parcels and of the messages in them. A test holds the names that those use."""

Kind = Literal["request", "end", "reply", "notice"]
"""The coordinator sends the first two. A notice says why a site does not answer for now."""

_FIRST_LINE = b"fedsim parcel %d\n" % WIRE_FORMAT
_LONGEST_HEADER = 2000
_SIGNATURE_BYTES = 64
_NONCE = bytes(12)  # each key encrypts one body
_NAME = re.compile(r"([0-9a-f]{12})-([0-9a-f]{16})-(\d{5,9})-(to|from)-([A-Za-z0-9_]+)\.fedsim")


class BadFileError(DisclosureError):
    """A file of the exchange is not what its name says. Its sender writes it again."""


def slug(site: str) -> str:
    """A site's name, as any file system can hold it."""
    plain = re.sub(r"[^A-Za-z0-9]+", "_", site)[:30]
    return plain if plain == site else f"{plain}_{sha256(site.encode()).hexdigest()[:6]}"


class FileName(NamedTuple):
    """What a name claims. `number` counts a run's exchanges."""

    proposal: str  # the start of its digest
    run: str
    number: int
    direction: str
    slug: str

    @classmethod
    def parse(cls, name: str) -> Self | None:
        found = _NAME.fullmatch(name)
        return found and cls(found[1], found[2], int(found[3]), found[4], found[5])

    def __str__(self) -> str:
        return f"{self.proposal}-{self.run}-{self.number:05d}-{self.direction}-{self.slug}.fedsim"


class Address(NamedTuple):
    """What a parcel is bound to. It passes between the coordinator and `site`."""

    proposal: str
    run: str
    number: int
    site: str
    direction: Literal["to", "from"]

    @property
    def name(self) -> str:
        return str(
            FileName(self.proposal[:12], self.run, self.number, self.direction, slug(self.site))
        )

    @property
    def of_reply(self) -> "Address":
        return self._replace(direction="from")


class Header(NamedTuple):
    """`request` is the digest of the request that the parcel holds or answers."""

    address: Address
    kind: Kind
    request: bytes
    ephemeral: bytes
    length: int
    digest: bytes


class Parcel(NamedTuple):
    kind: Kind
    request: bytes
    body: bytes


def pack(address: Address, parcel: Parcel, sender: PrivateKeys, reader: PublicKeys) -> bytes:
    if len(parcel.body) > limits.PARCEL_BYTES:
        raise InputError(
            f"A message of {size(len(parcel.body))} is over the exchange's limit. Use fewer "
            "sources, effects or grid points."
        )
    ephemeral = X25519PrivateKey.generate()
    public = ephemeral.public_key().public_bytes_raw()
    shared = ephemeral.exchange(X25519PublicKey.from_public_bytes(bytes.fromhex(reader.reading)))
    body = _cipher(shared, public).encrypt(_NONCE, parcel.body, msgpack.packb(address))
    header = Header(address, parcel.kind, parcel.request, public, len(body), sha256(body).digest())
    packed = msgpack.packb(header)
    signed = _FIRST_LINE + len(packed).to_bytes(2) + packed
    return signed + sender.signing.sign(signed) + body


def read_header(file: BinaryIO, length: int, address: Address, sender: PublicKeys) -> Header:
    """Of a file of some `length`, if it is whole, signed, and for that address."""

    def refuse(reason: str) -> BadFileError:
        return BadFileError(f"Refused {address.name}: {reason}.")

    start = file.read(len(_FIRST_LINE) + 2)
    if len(start) < len(_FIRST_LINE) + 2:
        raise refuse("it is only partly written")
    if not start.startswith(_FIRST_LINE):
        raise refuse(f"it is no parcel of format {WIRE_FORMAT}")
    header_bytes = min(int.from_bytes(start[-2:]), _LONGEST_HEADER)
    packed, signature = file.read(header_bytes), file.read(_SIGNATURE_BYTES)
    if len(signature) < _SIGNATURE_BYTES:
        raise refuse("it is only partly written")
    if not is_signed_by(sender.identity, signature, start + packed):
        raise refuse("it was changed, or its sender did not sign it")
    try:
        claimed, *rest = msgpack.unpackb(packed)
        header = Header(Address(*claimed), *rest)
        written = len(start) + header_bytes + _SIGNATURE_BYTES + header.length
    except (ValueError, TypeError):
        raise refuse("its sender signed something that is no header") from None
    if header.address != address:
        raise refuse(_misplaced(header.address, address))
    if length > written or header.length > limits.PARCEL_BYTES + _SIGNATURE_BYTES:
        raise refuse(f"it is too large, at {size(length)}")
    if length < written:
        raise refuse("it is only partly written")
    return header


def unpack(
    file: BinaryIO, length: int, address: Address, sender: PublicKeys, reader: PrivateKeys
) -> Parcel:
    header = read_header(file, length, address, sender)
    body = file.read(header.length)
    try:
        if sha256(body).digest() != header.digest:
            raise InvalidTag
        shared = reader.reading.exchange(X25519PublicKey.from_public_bytes(header.ephemeral))
        opened = _cipher(shared, header.ephemeral).decrypt(_NONCE, body, msgpack.packb(address))
    except (InvalidTag, ValueError, TypeError):
        raise BadFileError(f"Refused {address.name}: it was changed.") from None
    return Parcel(header.kind, header.request, opened)


def _cipher(shared: bytes, ephemeral: bytes) -> ChaCha20Poly1305:
    return ChaCha20Poly1305(derive(shared, "parcel", ephemeral))


def _misplaced(claimed: Address, wanted: Address) -> str:
    if (claimed.site, claimed.direction) != (wanted.site, wanted.direction):
        return f"it is misdirected, being {claimed.direction} site {claimed.site}"
    if (claimed.proposal, claimed.run) != (wanted.proposal, wanted.run):
        return "it is replayed from another run"
    return f"it is replayed from exchange {claimed.number}"
