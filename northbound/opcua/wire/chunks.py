"""asyncua's secure connection, with a shorter way for the chunks of ordinary messages (Part 6, 6.7.2)."""

import struct
from typing import Any

from asyncua import ua
from asyncua.common.connection import MessageChunk, SecureConnection

from northbound.opcua.wire.keys import NoKeys, keys_of

_MESSAGE = ua.MessageType.SecureMessage
_FINAL, _INTERMEDIATE = b"MSGF", b"MSGC"
_HEADER = struct.Struct("<4sIII")
"""The kind of chunk, its size, the channel and the token. These are signed, but not encrypted."""
_SEQUENCE = struct.Struct("<II")
_LAST_NUMBER = 2**32 - 1


class Chunks(SecureConnection):  # type: ignore[misc]
    """Chunks of the usual kind are handled here. For any other, nothing is changed, and asyncua's methods apply."""

    _keys: NoKeys | None = None
    """Those of the token in use, once the channel is open."""
    _sequence_number: int
    _peer_sequence_number: int | None
    per_chunk = 0
    """The bytes of a response that one chunk holds."""

    def open(self, params: Any, server: Any) -> Any:
        result = super().open(params, server)
        self._take_keys()
        return result

    def revolve_tokens(self) -> None:
        super().revolve_tokens()
        self._take_keys()

    def take_whole(self, chunk: bytes) -> tuple[int, bytes] | None:
        """The number and body of a request, if the chunk is all of it, the next in sequence and of the token in use."""
        token, header = self.security_token, chunk[: _HEADER.size]
        expected = _HEADER.pack(_FINAL, len(chunk), token.ChannelId, token.TokenId)
        if header != expected or self._incoming_parts or self._keys is None:
            return None
        plain = self._keys.unseal(header, chunk[_HEADER.size :])
        if plain is None:
            return None
        sequence, number = _SEQUENCE.unpack_from(plain)
        if sequence - 1 != self._peer_sequence_number:
            return None
        self._peer_sequence_number = sequence
        return number, plain[_SEQUENCE.size :]

    def wrap(self, body: bytes, kind: bytes, number: int) -> bytes:
        """All the chunks of a response."""
        keys, size = self._keys, self.per_chunk
        if kind != _MESSAGE or keys is None:
            return bytes(self.message_to_binary(body, kind, number))
        if len(body) <= size:
            return self._chunk(keys, _FINAL, number, body)
        *parts, last = (body[start : start + size] for start in range(0, len(body), size))
        chunks = [self._chunk(keys, _INTERMEDIATE, number, part) for part in parts]
        return b"".join([*chunks, self._chunk(keys, _FINAL, number, last)])

    def _chunk(self, keys: NoKeys, kind: bytes, number: int, part: bytes) -> bytes:
        self._sequence_number = sequence = self._sequence_number % _LAST_NUMBER + 1
        plain, token = _SEQUENCE.pack(sequence, number) + part, self.security_token
        size = _HEADER.size + keys.sealed_size(len(plain))
        return keys.seal(_HEADER.pack(kind, size, token.ChannelId, token.TokenId), plain)

    def _take_keys(self) -> None:
        crypto = self.security_policy.symmetric_cryptography
        self._keys = keys_of(crypto)
        self.per_chunk = MessageChunk.max_body_size(crypto, self._limits.max_send_buffer)
