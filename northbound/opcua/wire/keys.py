"""Signs and encrypts the chunks of one security token (Part 6, 6.7.2), and gives the same bytes as asyncua.

All policies here use HMAC with SHA-256, and AES in CBC mode with the same initialization vector for every chunk.
Setting up a cipher takes many times longer than a short chunk does, so one is kept running in each direction. It
chains each block to the one before, and is brought back to the vector at the start of each chunk.
"""

import secrets
from typing import Any

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC

_BLOCK = 16
_SIGNATURE = 32


class NoKeys:
    """No keys are those of a channel without protection."""

    def seal(self, header: bytes, plain: bytes) -> bytes:
        """The whole chunk."""
        return header + plain

    def sealed_size(self, size: int) -> int:
        """Of what follows the header, if `size` bytes are sealed."""
        return size

    def unseal(self, header: bytes, sealed: bytes) -> bytes | None:
        """None if the chunk is not signed with these keys."""
        return sealed


class SigningKeys(NoKeys):
    """Signing keys sign each chunk. They are taken from asyncua's `Cryptography`."""

    def __init__(self, crypto: Any) -> None:
        self._signer = HMAC(crypto.Signer.key, SHA256())
        self._verifier = HMAC(crypto.Verifier.key, SHA256())

    def seal(self, header: bytes, plain: bytes) -> bytes:
        return header + plain + _signature(self._signer, header + plain)

    def sealed_size(self, size: int) -> int:
        return size + _SIGNATURE

    def unseal(self, header: bytes, sealed: bytes) -> bytes | None:
        plain = sealed[:-_SIGNATURE]
        is_signed = secrets.compare_digest(_signature(self._verifier, header + plain), sealed[-_SIGNATURE:])
        return plain if is_signed else None


class EncryptingKeys(SigningKeys):
    """Encrypting keys pad each chunk, sign it and then encrypt it."""

    def __init__(self, crypto: Any) -> None:
        super().__init__(crypto)
        ours, theirs = crypto.Encryptor.cipher, crypto.Decryptor.cipher
        self._padded_to: int = crypto.plain_block_size()
        self._encryptor, self._decryptor = ours.encryptor(), theirs.decryptor()
        self._our_vector = int.from_bytes(ours.mode.initialization_vector)
        self._their_vector = bytes(theirs.mode.initialization_vector)
        self._last_block = self._our_vector

    def seal(self, header: bytes, plain: bytes) -> bytes:
        padding = -(len(plain) + 1 + _SIGNATURE) % self._padded_to
        plain += padding.to_bytes() * (padding + 1)
        signed = plain + _signature(self._signer, header + plain)
        # The cipher will XOR the first block with the last that it gave. Undo that, and XOR it with the vector.
        first = int.from_bytes(signed[:_BLOCK]) ^ self._last_block ^ self._our_vector
        sealed: bytes = self._encryptor.update(first.to_bytes(_BLOCK) + signed[_BLOCK:])
        self._last_block = int.from_bytes(sealed[-_BLOCK:])
        return header + sealed

    def sealed_size(self, size: int) -> int:
        size += 1 + _SIGNATURE
        return size + -size % self._padded_to

    def unseal(self, header: bytes, sealed: bytes) -> bytes | None:
        if len(sealed) % _BLOCK:  # the cipher would keep the rest for the next chunk
            return None
        # The vector goes ahead as a block, so the first real one is chained to it.
        padded = super().unseal(header, self._decryptor.update(self._their_vector + sealed)[_BLOCK:])
        return padded[: -padded[-1] - 1] if padded else None


def keys_of(crypto: Any) -> NoKeys:
    """The keys that asyncua's symmetric cryptography has now."""
    if not crypto.signature_size():
        return NoKeys()
    return EncryptingKeys(crypto) if crypto.is_encrypted else SigningKeys(crypto)


def _signature(keyed: HMAC, data: bytes) -> bytes:
    signer = keyed.copy()
    signer.update(data)
    return signer.finalize()
