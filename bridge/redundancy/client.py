"""The connection to one etcd member. Only this file imports the library of the extra `redundancy`."""

import json
import ssl
from typing import Any

import requests
from etcd3gw.client import Etcd3Client
from etcd3gw.exceptions import ConnectionTimeoutError, Etcd3Exception
from requests.adapters import HTTPAdapter

from bridge.redundancy.etcd import EtcdError
from bridge.redundancy.settings import EtcdUrl
from bridge.text import printable


class _TlsAdapter(HTTPAdapter):
    """It trusts what its context trusts, and nothing else. requests would add the certificates of certifi."""

    def __init__(self, context: ssl.SSLContext) -> None:
        self._context = context
        super().__init__()

    def init_poolmanager(self, *arguments: Any, **options: Any) -> None:
        super().init_poolmanager(*arguments, **options, ssl_context=self._context)

    def cert_verify(self, *arguments: Any, **options: Any) -> None:
        pass  # the context checks the certificate and the host's name


class Connection:
    """A connection to one member, which is opened again when it is needed."""

    def __init__(self, url: EtcdUrl, tls: ssl.SSLContext | None) -> None:
        self._url = url
        session = requests.Session()
        session.trust_env = False  # no proxy, and no login from ~/.netrc
        if tls:
            session.mount("https://", _TlsAdapter(tls))
        scheme = "https" if url.tls else "http"
        self._client = Etcd3Client(*url.address, scheme, api_path="/v3/", session=session)

    def post(self, path: str, body: dict[str, Any], timeout: float, token: str) -> dict[str, Any]:
        client = self._client
        client.timeout = timeout
        headers = {"Authorization": token} if token else {}
        try:
            answer = client.post(client.get_url(path), json=body, headers=headers, allow_redirects=False)
        except ConnectionTimeoutError:
            raise EtcdError(f"{self._url} does not answer") from None
        except (Etcd3Exception, requests.RequestException) as error:
            raise EtcdError(f"{self._url}: {_explain(error)}") from None
        if isinstance(answer, dict):
            answer = answer.get("result", answer)  # the answer to a stream of one request
        if not isinstance(answer, dict) or "header" not in answer:
            raise EtcdError(f"{self._url}: {_message(json.dumps(answer))}")
        return answer

    def close(self) -> None:
        self._client.session.close()


def _explain(error: Exception) -> str:
    """The library wraps the system's error several times."""
    cause: BaseException = error
    while deeper := cause.__cause__ or cause.__context__:
        cause = deeper
    if isinstance(cause, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({cause.verify_message.rstrip('.')})"
    if isinstance(cause, OSError):
        return (cause.strerror or str(cause))[:200]
    if isinstance(cause, Etcd3Exception):
        return _message(cause.detail_text or "")
    return f"its answer is not that of etcd 3.4 or later ({type(cause).__name__})"


def _message(text: str) -> str:
    """The words of an error that the gateway has sent."""
    try:
        document = json.loads(text)
        text = str(document.get("message") or document["error"]["message"])
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    if "CommonName of client" in text:
        return "with logins on, etcd refuses a redundancy.tls.certificate that has a common name (CN). Make one without"
    return printable(text.strip()[:200])
