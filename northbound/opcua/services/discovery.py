"""FindServers and GetEndpoints (Part 4)."""

from dataclasses import replace
from urllib.parse import urlsplit

from asyncua import ua

from bridge.role import Redundancy
from bridge.settings import HostPort
from northbound.opcua.settings import Anonymous
from northbound.opcua.space.redundant_set import partner_servers
from northbound.opcua.space.server_object import PRODUCT_URI
from northbound.opcua.wire import encoding
from northbound.opcua.wire.channel import NO_POLICY, POLICIES, Protection
from northbound.opcua.wire.request import Request

TRANSPORT = "http://opcfoundation.org/UA-Profile/Transport/uatcp-uasc-uabinary"
MAX_URL = 1024


def find_servers(
    name: str, redundancy: Redundancy | None, request: Request, parameters: ua.FindServersParameters
) -> bytes:
    """This server, then its partners: that is how a client turns the ServerUriArray into URLs."""
    own = _application(name, request, _url(request, parameters.EndpointUrl))
    partners = [replace(own, ApplicationUri=each.uri, DiscoveryUrls=each.urls) for each in partner_servers(redundancy)]
    wanted = parameters.ServerUris
    found = [each for each in (own, *partners) if not wanted or each.ApplicationUri in wanted]
    return encoding.array([encoding.struct_(each) for each in found])


def get_endpoints(name: str, anonymous: Anonymous, request: Request, parameters: ua.GetEndpointsParameters) -> bytes:
    wanted = not parameters.ProfileUris or TRANSPORT in parameters.ProfileUris
    found = endpoints(name, anonymous, request, parameters.EndpointUrl) if wanted else []
    return encoding.array([encoding.struct_(endpoint) for endpoint in found])


def endpoints(name: str, anonymous: Anonymous, request: Request, asked_url: str | None) -> list[ua.EndpointDescription]:
    url = _url(request, asked_url)
    return [
        ua.EndpointDescription(
            EndpointUrl=url,
            Server=_application(name, request, url),
            ServerCertificate=request.connection.channel.identity.whole,
            SecurityMode=protection.mode,
            SecurityPolicyUri=protection.policy,
            UserIdentityTokens=_logins(anonymous, protection),
            TransportProfileUri=TRANSPORT,
            SecurityLevel=0 if protection.policy == NO_POLICY else level,
        )
        for level, protection in enumerate(request.connection.protections, 1)
    ]


def _url(request: Request, asked: str | None) -> str:
    """The one that the client dialled: behind NAT or a mapped port, only the client knows what reaches the server."""
    for url in (asked or "", request.connection.url):
        try:
            parts = urlsplit(url)
            if parts.scheme == "opc.tcp" and parts.hostname and parts.port != 0 and len(url) <= MAX_URL:
                return f"opc.tcp://{parts.netloc.rpartition('@')[2]}{parts.path}"
        except ValueError:
            continue
    return f"opc.tcp://{HostPort(*request.connection.local)}"


def _application(name: str, request: Request, url: str) -> ua.ApplicationDescription:
    return ua.ApplicationDescription(
        ApplicationUri=request.connection.channel.identity.uri,
        ProductUri=PRODUCT_URI,
        ApplicationName=ua.LocalizedText(name),
        ApplicationType=ua.ApplicationType.Server,
        DiscoveryUrls=[url],
    )


def token_policy(protection: Protection) -> str:
    """That by which a password is encrypted, or a user signs, even where the channel has none."""
    return next(iter(POLICIES)) if protection.policy == NO_POLICY else protection.policy


def _logins(anonymous: Anonymous, protection: Protection) -> list[ua.UserTokenPolicy]:
    policy = token_policy(protection)
    logins = [
        ua.UserTokenPolicy(
            PolicyId=f"{kind.name}-{policy.partition('#')[2]}".lower(), TokenType=kind, SecurityPolicyUri=policy
        )
        for kind in (ua.UserTokenType.UserName, ua.UserTokenType.Certificate)
    ]
    if anonymous is not Anonymous.NONE:
        logins.insert(0, ua.UserTokenPolicy(PolicyId="anonymous", TokenType=ua.UserTokenType.Anonymous))
    return logins
