"""Applies the certificate store to clients, and keeps the server's own certificate up to date."""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence

import structlog
from cryptography import x509
from cryptography.hazmat.primitives import hashes

from bridge.errors import UserError
from bridge.events import Event, EventKind, Events
from bridge.state import State
from bridge.text import printable
from bridge.trust import RefusedCertificate
from northbound.opcua.certificates.chain import (
    Chain,
    Flaw,
    Refused,
    is_authority,
    parse_chain,
    subject,
    thumbprint,
    uris,
)
from northbound.opcua.certificates.own import Identity, OwnCertificate
from northbound.opcua.certificates.store import CertificateStore, Shelf
from northbound.opcua.status import Fault, Status

REPEAT_AFTER = 60.0
"""A refused client tries again every few seconds, and must not push all else out of the audit log."""
MAX_REMEMBERED = 256
WARN_EVERY = 86400.0
_STATUS_OF_FLAW = {
    Flaw.INVALID: Status.BadCertificateInvalid,
    Flaw.WEAK: Status.BadCertificatePolicyCheckFailed,
    Flaw.OUT_OF_DATE: Status.BadCertificateTimeInvalid,
    Flaw.WRONG_USE: Status.BadCertificateUseNotAllowed,
}
"""For any other flaw, Part 4 has the client told only that the security checks failed."""
log = structlog.get_logger()


class CertificateGuard:
    """The certificate guard admits trusted clients, and records those that it refuses."""

    identity: Identity
    """From `start` on. A channel keeps the one that it was opened with."""

    def __init__(
        self, state: State, hosts: Sequence[str], events: Events, counts: Counter[str], bridge_name: str = ""
    ) -> None:
        self._hosts = list(hosts)
        self._events = events
        self._counts = counts
        self._own = OwnCertificate(state, bridge_name)
        self._store = CertificateStore(state)
        self._lock = asyncio.Lock()
        self._recorded: dict[tuple[str, str], float] = {}
        self._warn_at = 0.0
        self._trouble = ""

    async def start(self) -> None:
        self.identity = await asyncio.to_thread(self._own.ensure, self._hosts)
        await asyncio.to_thread(self._store.create)
        self._warn()

    async def admit(self, data: bytes, host: str) -> Chain:
        """The certificates that a client sent, if they are trusted."""
        chain: Chain = ()
        try:
            chain = parse_chain(data)
            async with self._lock:  # one at a time, so that a flood of clients leaves threads for others
                await asyncio.to_thread(self._store.admit, chain)
        except Refused as refusal:
            self._counts["certificates_refused"] += 1
            name = f" of {subject(chain[0])} ({thumbprint(chain[0])})" if chain else ""
            self.record_refusal(f"opcua:@{host}", f"the certificate{name} {refusal}")
            status = _STATUS_OF_FLAW.get(refusal.flaw, Status.BadSecurityChecksFailed)
            raise Fault(status, "the client's certificate was refused: see `fieldbridge cert list`") from None
        return chain

    async def list_refused(self) -> list[RefusedCertificate]:
        async with self._lock:
            refused = await asyncio.to_thread(self._refused_clients)
        return [
            RefusedCertificate(
                fingerprint,
                thumbprint(certificate),
                subject(certificate),
                printable(" ".join(uris(certificate)))[:200],
                certificate.not_valid_after_utc.timestamp(),
            )
            for fingerprint, certificate in refused.items()
        ]

    async def trust(self, fingerprint: str) -> str:
        """Trust a client that was refused. Returns a warning if it still is."""
        async with self._lock:
            certificate = (await asyncio.to_thread(self._refused_clients)).get(fingerprint)
            if certificate is None:
                raise UserError("that certificate is not among the refused ones.")
            await asyncio.to_thread(self._store.put, certificate, Shelf.TRUSTED)
            refusal = await asyncio.to_thread(self._store.judge, (certificate,))
        return f"It is still refused, as the certificate {refusal}." if refusal else ""

    def _refused_clients(self) -> dict[str, x509.Certificate]:
        blocked = self._store.certificates(Shelf.BLOCKED)
        return {
            certificate.fingerprint(hashes.SHA256()).hex(): certificate
            for certificate in self._store.certificates(Shelf.REJECTED)
            if (uris(certificate) or not is_authority(certificate)) and certificate not in blocked
        }

    async def check_user(self, data: bytes) -> Chain:
        """The certificates that a user sent, if they are valid. Raises `Refused`."""
        chain = parse_chain(data)
        async with self._lock:
            refusal = await asyncio.to_thread(self._store.judge_user, chain)
        if refusal:
            raise refusal
        return chain

    async def review_users(self, chains: set[Chain]) -> dict[Chain, Refused]:
        """Those of the users' certificates that are no longer good."""
        return await asyncio.to_thread(self._store.review, chains, of_users=True) if chains else {}

    def record_refusal(self, who: str, reason: str) -> None:
        """Record a login that failed before any password was checked."""
        now = time.monotonic()
        self._recorded = {key: at for key, at in self._recorded.items() if now < at + REPEAT_AFTER}
        if (who, reason) not in self._recorded and len(self._recorded) < MAX_REMEMBERED:
            self._recorded[who, reason] = now
            self._events.publish(Event(EventKind.LOGIN, "opcua", False, reason, who))

    async def review(self, chains: set[Chain]) -> dict[Chain, Refused]:
        """Take up a renewed certificate of the server. Returns those of `chains` that are no longer good."""
        identity, refused = await asyncio.to_thread(self._read, chains)
        if identity.chain != self.identity.chain:
            log.info("the OPC UA server has a new certificate", thumbprint=identity.thumbprint.hex())
            self.identity, self._warn_at = identity, 0.0
        self._warn()
        return refused

    def _read(self, chains: set[Chain]) -> tuple[Identity, dict[Chain, Refused]]:
        refused = self._store.review(chains)
        identity, trouble = self.identity, ""
        try:
            identity = self._own.load() or identity
        except UserError as error:
            trouble = str(error)
        if trouble and trouble != self._trouble:
            log.warning("the OPC UA server keeps its present certificate", reason=trouble)
        self._trouble = trouble
        return identity, refused

    def _warn(self) -> None:
        if time.monotonic() >= self._warn_at:
            self._warn_at = time.monotonic() + WARN_EVERY
            for warning in (*self.identity.warnings(self._hosts), *self._store.expiring()):
                log.warning(warning, server="opcua")
