"""One secure channel (Part 6), without its socket. asyncua opens it and makes its keys."""

import secrets
import time
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.common.connection import TransportLimits
from asyncua.common.utils import Buffer
from asyncua.crypto import security_policies, uacrypto
from asyncua.ua import ua_binary
from cryptography import x509
from cryptography.exceptions import InvalidSignature

from northbound.opcua import limits
from northbound.opcua.certificates.chain import Chain
from northbound.opcua.certificates.own import Identity
from northbound.opcua.settings import Security
from northbound.opcua.status import Fault, Status
from northbound.opcua.wire import encoding
from northbound.opcua.wire.chunks import Chunks
from northbound.opcua.wire.decoding import Reader

Mode = ua.MessageSecurityMode
NO_POLICY: str = security_policies.SecurityPolicyNone.URI
NONCE = 32
_INTERMEDIATE = ua.ChunkType.Intermediate[0]
POLICIES: dict[str, Any] = {
    policy.URI: policy
    for policy in (
        security_policies.SecurityPolicyBasic256Sha256,
        security_policies.SecurityPolicyAes128Sha256RsaOaep,
        security_policies.SecurityPolicyAes256Sha256RsaPss,
    )
}
"""From the weakest to the strongest."""
DECRYPTORS = {
    security_policies.SecurityPolicyBasic256Sha256.AsymmetricEncryptionURI: uacrypto.decrypt_rsa_oaep,
    security_policies.SecurityPolicyAes256Sha256RsaPss.AsymmetricEncryptionURI: uacrypto.decrypt_rsa_oaep_sha256,
}


class Protection(NamedTuple):
    """A protection is a security policy with its mode."""

    policy: str
    mode: int

    def __str__(self) -> str:
        return "None" if self.policy == NO_POLICY else f"{self.policy.partition('#')[2]} {Mode(self.mode).name}"


UNPROTECTED = Protection(NO_POLICY, Mode.None_)


def offered(security: Security) -> list[Protection]:
    """From the weakest to the strongest."""
    modes = [Mode.SignAndEncrypt] if security is Security.ENCRYPTED else [Mode.Sign, Mode.SignAndEncrypt]
    protected = [Protection(policy, mode) for mode in modes for policy in POLICIES]
    return [UNPROTECTED, *protected] if security is Security.NONE else protected


def is_signed(signer: x509.Certificate, policy: str, data: bytes, signature: bytes | None) -> bool:
    with_pss = policy == security_policies.SecurityPolicyAes256Sha256RsaPss.URI
    verify = uacrypto.verify_pss_sha256 if with_pss else uacrypto.verify_sha256
    try:
        verify(signer, data, signature or b"")
    except (InvalidSignature, ValueError):
        return False
    return True


class SecureChannel:
    """A secure channel turns chunks into requests, and responses into chunks."""

    def __init__(self, hello: ua.Hello, identity: Identity) -> None:
        if min(hello.ReceiveBufferSize, hello.SendBufferSize) < limits.MIN_CHUNK:
            raise Fault(Status.BadTcpNotEnoughResources, f"buffers must hold at least {limits.MIN_CHUNK} bytes")
        self.identity = identity
        self.chain: Chain = ()
        """The client's certificate and the issuers that it sent. Empty on an unprotected channel."""
        self.protection = UNPROTECTED
        self.expires = 0.0
        """0 until the channel is open."""
        self.max_chunk: int = min(hello.SendBufferSize, limits.MAX_CHUNK)
        self.room = limits.MAX_RESPONSE
        """The largest response that the client takes."""
        self._hello = hello
        self._limits = TransportLimits(
            max_recv_buffer=self.max_chunk,
            max_send_buffer=min(hello.ReceiveBufferSize, limits.MAX_CHUNK),
            max_chunk_count=2 * limits.MAX_REQUEST // limits.MIN_CHUNK,
            max_message_size=0,
        )
        self._secure = Chunks(security_policies.SecurityPolicyNone(), self._limits)
        self._gathered = 0
        self._token_ends: dict[int, float] = {}
        """When the token in use and the renewed one expire, by their ids."""

    def acknowledgement(self) -> bytes:
        own = self._limits
        answer = ua.Acknowledge(0, own.max_recv_buffer, own.max_send_buffer, limits.MAX_REQUEST, own.max_chunk_count)
        return bytes(ua_binary.uatcp_to_binary(ua.MessageType.Acknowledge, answer))

    def protect(self, protection: Protection, chain: Chain) -> None:
        self.protection, self.chain = protection, chain
        own = self.identity
        policy = POLICIES[protection.policy]
        self._secure.security_policy = policy(chain[0], own.chain[0], own.key, protection.mode, None, own.chain[1:])

    def receive(self, chunk: bytes, most: int) -> tuple[int, Reader] | None:
        """The number and the body of the request that this chunk completes, if any."""
        self._gathered += len(chunk)
        if self._gathered > most + self.max_chunk:  # the one chunk more allows for headers and signatures
            raise Fault(Status.BadRequestTooLarge, f"a request may have {most} bytes")
        if chunk[3] != _INTERMEDIATE:
            self._gathered = 0
        try:
            if whole := self._secure.take_whole(chunk):
                return whole[0], Reader(whole[1])
            buffer = Buffer(chunk)
            message = self._secure.receive_from_header_and_body(ua_binary.header_from_binary(buffer), buffer)
        except Exception as error:  # one answer for every cause, so that the answer tells nothing about the keys
            raise Fault(Status.BadSecurityChecksFailed) from error
        return None if message is None else (message.request_id(), Reader(bytes(message.body())))

    def open(self, parameters: ua.OpenSecureChannelParameters, allowed: list[Protection]) -> bytes:
        """Issue or renew the token. A channel without protection is always opened, as discovery needs one."""
        wanted = Protection(self.protection.policy, parameters.SecurityMode)
        renewing = parameters.RequestType == ua.SecurityTokenRequestType.Renew
        if renewing != bool(self.expires):
            raise Fault(Status.BadRequestTypeInvalid)
        if wanted != self.protection if renewing else wanted not in (*allowed, UNPROTECTED):
            raise Fault(Status.BadSecurityModeRejected, "no endpoint has this security mode")
        if self.chain and len(parameters.ClientNonce or b"") != NONCE:
            raise Fault(Status.BadNonceInvalid)
        if wanted != self.protection:
            self.protect(wanted, self.chain)
        lifetime = limits.within(parameters.RequestedLifetime / 1000 or float("inf"), limits.CHANNEL_LIFETIME)
        parameters.RequestedLifetime = round(lifetime * 1000)
        self._use_renewed_token()  # a client that renews again has had the last one
        result = self._secure.open(parameters, self)
        in_use = self._secure.security_token.TokenId
        self._token_ends = {in_use: self._token_ends.get(in_use, 0.0)}
        self._token_ends[result.SecurityToken.TokenId] = time.monotonic() + lifetime
        self.expires = time.monotonic() + 1.25 * lifetime
        sizes = (limits.MAX_RESPONSE, self._hello.MaxMessageSize, self._hello.MaxChunkCount * self._secure.per_chunk)
        self.room = min(filter(None, sizes))
        return encoding.struct_(result)

    def get_new_channel_id(self) -> int:
        """Called by asyncua."""
        return 1 + secrets.randbelow(2**31 - 1)

    def wrap(self, body: bytes, number: int, kind: bytes) -> bytes:
        """Part 4, 5.5.2.1: a renewed token is used once the client has used it, or the old one has expired."""
        expired = time.monotonic() >= self._token_ends[self._secure.security_token.TokenId]
        if expired and kind == ua.MessageType.SecureMessage:
            self._use_renewed_token()
        return self._secure.wrap(body, kind, number)

    def sign(self, data: bytes) -> ua.SignatureData:
        if not self.chain:
            return ua.SignatureData()
        return ua.SignatureData(
            self._policy.AsymmetricSignatureURI, self._policy.asymmetric_cryptography.signature(data)
        )

    def _use_renewed_token(self) -> None:
        if self._secure.next_security_token.TokenId:
            self._secure.revolve_tokens()

    @property
    def _policy(self) -> Any:
        return self._secure.security_policy
