"""Each way in which a bridge may fail to join its pair has a clear result, and opens no device."""

import asyncio
import ipaddress
import sys
import time
from datetime import UTC, datetime, timedelta

import pytest
from click.testing import CliRunner
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from bridge.cli.check import check
from bridge.errors import UserError
from bridge.events import EventKind
from bridge.last_exchange import uptime
from bridge.mapping.loader import load
from bridge.mapping.problems import MappingError
from bridge.redundancy.differences import differences, fingerprint
from bridge.role import Role
from bridge.runtime.core import Bridge
from bridge.state import State
from tests.bridge.redundancy.rig import has_role, pair_of, roles_seen, site_of
from tests.etcd import Etcd, needs_etcd
from tests.plant import until

NO_DEVICES = {"devices": {}, "derived": {"fixed": "1 + 1"}}


def mapping_with(tmp_path, section, rest=""):
    return load(tmp_path / "plant.yaml", source=f"version: 1\nredundancy: {section}\n{rest}")


async def has_reason(bridge, words):
    await until(lambda: words in pair_of(bridge).reason, lambda: pair_of(bridge).reason)


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ("", "redundancy.etcd"),
        ("{etcd: [], name: a}", "needs an address"),
        ("{etcd: 'http://me:secret@127.0.0.1', name: a}", "not in the address"),
        ("{etcd: 127.0.0.1, name: a/b}", "letters, digits"),
        ("{etcd: 127.0.0.1, name: a, lease: 2500ms}", "whole number of seconds"),
        ("{etcd: 127.0.0.1, name: a, username: me}", "needs both"),
        ("{etcd: 127.0.0.1, name: a, tls: {ca: ca.pem}}", "https://"),
    ],
)
def test_a_mistake_in_the_section_is_named(tmp_path, section, words):
    with pytest.raises(MappingError, match=words) as raised:
        mapping_with(tmp_path, section)
    assert "secret" not in str(raised.value)


def test_only_what_matters_is_a_difference(tmp_path):
    def of(rest):
        return fingerprint(mapping_with(tmp_path, "{etcd: 127.0.0.1, name: a}", rest))

    one = of(
        "modbus: {listen: 5020}\ndevices: {m: {driver: modbus, host: '127.0.0.1:1', tags: {a: u1.hr0, b: u1.hr1}}}"
    )
    same = "devices: {m: {host: '127.0.0.1:1', enabled: true, driver: modbus, tags: {b: u1.hr1, a: {address: u1.hr0}}}}"
    assert differences(one, of(f"modbus: {{listen: 5021}}\n{same}"), "b") == []
    other = of(f"modbus: {{order: CDAB}}\nderived: {{x: '1'}}\n{same.replace('hr1', 'hr2').replace(':1', ':2')}")
    assert differences(one, other, "b") == [
        "derived is only on b",
        "devices.m differs in host, tags",
        "modbus differs in order",
    ]


def test_a_missing_extra_or_password_file_stops_the_start(tmp_path, monkeypatch):
    section = "{etcd: 127.0.0.1, name: a, username: me, password_file: none}"
    mapping = mapping_with(tmp_path, section)
    with pytest.raises(UserError, match=r"redundancy\.password_file"):
        Bridge(mapping, State(tmp_path))
    (tmp_path / "plant.yaml").write_text(f"version: 1\nredundancy: {section}")
    checked = CliRunner().invoke(check, [str(tmp_path / "plant.yaml"), "--state", str(tmp_path)])
    assert (checked.exit_code, "warning: redundancy.password_file" in checked.output) == (0, True)
    monkeypatch.delitem(sys.modules, "bridge.redundancy.client")
    monkeypatch.setitem(sys.modules, "etcd3gw.client", None)
    with pytest.raises(UserError, match="needs the extra `redundancy`"):
        Bridge(mapping, State(tmp_path))


def test_a_simulation_leaves_out_an_etcd_on_the_network(tmp_path):
    mapping = mapping_with(tmp_path, "{etcd: 'https://etcd.example', name: a}")
    assert Bridge(mapping, State(tmp_path), simulated=True).redundancy is None  # it is never started


@needs_etcd
async def test_etcd_away_a_twin_a_third_bridge_a_simulation_and_reloads(tmp_path):
    async with site_of(tmp_path, NO_DEVICES, Etcd(tmp_path / "etcd", members=1)) as site:
        await site.skip_first_wait()
        a = await site.add("a")
        a.route.cut()
        await a.embed()
        await has_reason(a, "does not answer")
        assert (pair_of(a).role, a.embedded.ready) == (Role.NO_CONTACT, True)
        a.route.mend()
        await a.shows("derived.fixed", 2)

        twin = await site.start("a", Role.NO_CONTACT)
        await has_reason(twin, "another bridge with the name a")
        await twin.stop()

        simulated = await site.add("s")
        simulated.bridge = Bridge(load(simulated.path), simulated.state, simulated=True)
        await simulated.bridge.start()
        await has_role(simulated, Role.STANDBY)
        b, c = await site.start("b", Role.STANDBY), await site.start("c", Role.STANDBY)
        await until(lambda: roles_seen(a) == {"b": Role.STANDBY, "c": Role.STANDBY})
        assert roles_seen(simulated) == {}
        winner = await pair_of(a).hand_over("test")
        assert [pair_of(bridge).name for bridge in (a, b, c) if pair_of(bridge).role is Role.ACTIVE] == [winner]

        section = a.mapping.pop("redundancy")
        assert not await a.reload()
        a.mapping["redundancy"] = section | {"lease": "9s"}
        assert not await a.reload()
        assert "Restart the bridge" in a.embedded.events.recent[EventKind.RELOAD][-1].message

        await site.etcd.ctl("put", "/fieldbridge/line1/state/shared/disabled", '{"version": 2}')
        await has_reason(a, "newer fieldbridge than this one, so it is not known which devices are disabled")
        assert pair_of(a).role is Role.NO_CONTACT
        await site.etcd.ctl("del", "/fieldbridge/line1/state/shared/disabled")
        await has_role(a, Role.STANDBY)


@needs_etcd
async def test_after_etcd_has_lost_its_data_a_whole_lease_is_waited(tmp_path):
    async with site_of(tmp_path, NO_DEVICES, Etcd(tmp_path / "etcd", members=1), lease=4) as site:
        await site.skip_first_wait()
        a, b = await site.pair()
        a.route.cut()
        await site.etcd.kill()
        site.etcd.erase()
        emptied_at = time.monotonic()
        await asyncio.gather(site.etcd.start(), has_role(b, Role.ACTIVE))
        assert time.monotonic() - emptied_at > site.lease
        assert pair_of(a).role is Role.NO_CONTACT


def certify(folder, name):
    """One certificate that is its own CA. etcd's gateway refuses a client with a common name once logins are on."""
    key, subject = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string(f"O={name}")
    now = datetime.now(UTC)
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    builder = builder.add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    certificate = builder.add_extension(names, critical=False).sign(key, hashes.SHA256())
    pem, paths = serialization.Encoding.PEM, (folder / f"{name}.pem", folder / f"{name}.key")
    paths[0].write_bytes(certificate.public_bytes(pem))
    paths[1].write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
    return map(str, paths)


@needs_etcd
async def test_tls_and_a_login_with_rights_to_the_pairs_keys_alone(tmp_path):
    certificate, key = certify(tmp_path, "plant")
    stranger, _ = certify(tmp_path, "stranger")
    (tmp_path / "password").write_text("secret\n")
    etcd = Etcd(tmp_path / "etcd", members=1, tls=(certificate, certificate, key))
    async with site_of(tmp_path, NO_DEVICES, etcd) as site:
        await site.skip_first_wait()
        for command in (
            "user add root:root",
            "user add bridge:secret",
            "role add line1",
            "role grant-permission line1 --prefix readwrite /fieldbridge/line1/",
            "user grant-role bridge line1",
            "auth enable",
        ):
            await etcd.ctl(*command.split())
        tls = {"ca": certificate, "certificate": certificate, "key": key}
        login = {"username": "bridge", "password_file": str(tmp_path / "password")}
        for keys, words in (
            ({"tls": tls | {"ca": stranger}, **login}, "certificate is not trusted"),
            ({"tls": tls, "username": "bridge", "password": "wrong"}, "authentication failed"),
            ({"tls": tls}, "user name is empty"),
        ):
            refused = await site.start("x", Role.NO_CONTACT, **keys)
            await has_reason(refused, words)
            await refused.stop()
        a = await site.start("a", Role.ACTIVE, tls=tls, **login)
        await etcd.ctl("--user", "root:root", "user", "add", "other:other")  # this makes tokens out of date
        await site.start("b", Role.STANDBY, tls=tls, **login)
        await until(lambda: roles_seen(a) == {"b": Role.STANDBY})
        assert await pair_of(a).hand_over("test") == "b"


async def test_a_standby_does_not_wait_for_etcd_to_sweep_up_a_lease_that_has_run_out(tmp_path):
    """The sweep comes every 0.5 s. This lease would outlast the test, so only the standby can have removed the key."""
    async with site_of(tmp_path, NO_DEVICES, Etcd(tmp_path / "etcd", members=1), lease=300) as site:
        await site.skip_first_wait()
        a, b = await site.pair()
        a.route.cut()
        pair_of(b)._candidate.predecessor.see_lease_run_out(uptime())
        await has_role(b, Role.ACTIVE)
