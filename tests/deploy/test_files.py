"""The files under deploy/, checked by the programs and schemas that they are for."""

import json
import re
import sys
from importlib.resources import files
from pathlib import Path

import jsonschema
import pytest
import yaml

from bridge.mapping.loader import load
from tests.plant import COMMAND, ROOT, execute, free_port, needs

DEPLOY = ROOT / "deploy"


@pytest.mark.parametrize("path", sorted(DEPLOY.rglob("plant.yaml")), ids=lambda path: path.parent.name)
def test_a_mapping_has_no_mistakes(path, monkeypatch):
    if path.parent.name == "pair":
        given = yaml.safe_load((DEPLOY / "compose/pair.yaml").read_text())["services"]["bridge"]["environment"]
    else:
        given = ["NAME", "ADDRESS"] if path.parent.parent.name == "pairs" else []
    for name in given:
        monkeypatch.setenv(name, "192.0.2.11")
    assert not load(path).warnings


@pytest.mark.parametrize("name", ["demo", "site", "pair"])
def test_a_compose_file_follows_the_specification_and_asks_for_no_privilege(name):
    schema = json.loads((files("check_jsonschema") / "builtin_schemas/vendor/compose-spec.json").read_text())
    document = yaml.safe_load((DEPLOY / f"compose/{name}.yaml").read_text())
    jsonschema.validate(document, schema)
    service = document["services"]["bridge"]
    assert (DEPLOY / "compose" / service["build"]["context"] / service["build"]["dockerfile"]).is_file()
    assert (service["read_only"], service["cap_drop"]) == (True, ["ALL"])
    assert not {"privileged", "cap_add", "user"} & set(service)


@needs("systemd-analyze")
async def test_systemd_accepts_the_unit_and_rates_it_hardened(tmp_path):
    unit = tmp_path / "fieldbridge.service"
    unit.write_text((DEPLOY / "systemd" / unit.name).read_text().replace("/opt/fieldbridge/bin/fieldbridge", COMMAND))
    status, out, error = await execute("systemd-analyze", "verify", unit)
    assert (status, [line for line in (out + error).splitlines() if "fieldbridge" in line]) == (0, [])
    status, out, _ = await execute("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
    assert status == 0, out


@needs("promtool")
async def test_prometheus_accepts_the_job_and_each_alert_fires_when_it_should():
    cases = Path(__file__).with_name("alert_cases.yaml")
    for arguments in (["check", "config", DEPLOY / "prometheus/prometheus.yaml"], ["test", "rules", cases]):
        status, out, error = await execute("promtool", *arguments)
        assert status == 0, out + error
    alerts = re.findall(r"alert: (\w+)", (DEPLOY / "prometheus/alerts.yaml").read_text())
    assert set(alerts) == set(re.findall(r'alertname="(\w+)"', cases.read_text()))


@needs("kubectl")
async def test_the_fleet_follows_the_kubernetes_schemas_with_one_bridge_on_each_node(tmp_path):
    # Some builds of kubectl ask a cluster for its version first. This one's is a closed port.
    nowhere = {
        "current-context": "none",
        "contexts": [{"name": "none", "context": {"cluster": "none"}}],
        "clusters": [{"name": "none", "cluster": {"server": f"http://127.0.0.1:{free_port()}"}}],
    }
    (tmp_path / "config").write_text(json.dumps(nowhere))
    environment = {"KUBECONFIG": str(tmp_path / "config"), "HOME": str(tmp_path)}
    status, rendered, error = await execute("kubectl", "kustomize", DEPLOY / "kubernetes", env=environment)
    assert status == 0, error
    (tmp_path / "fleet.yaml").write_text(rendered)
    validator = Path(sys.executable).with_name("kubernetes-validate")
    status, out, error = await execute(validator, "--strict", "--kubernetes-version", "1.33", tmp_path / "fleet.yaml")
    objects = {(item["kind"], item["metadata"]["name"]): item for item in yaml.safe_load_all(rendered)}
    assert (status, out.count("passed for resource")) == (0, len(objects)), out + error

    for node in (DEPLOY / "kubernetes/nodes").iterdir():
        bridge = objects["StatefulSet", f"bridge-{node.name}"]["spec"]
        pod = bridge["template"]["spec"]
        (container,) = pod["containers"]
        (mapping,) = (volume["configMap"]["name"] for volume in pod["volumes"] if "configMap" in volume)
        assert (bridge["replicas"], pod["nodeSelector"]) == (1, {"kubernetes.io/hostname": node.name})
        assert bridge["selector"]["matchLabels"]["app.kubernetes.io/instance"] == node.name
        assert objects["Service", bridge["serviceName"]]["spec"]["selector"] == bridge["selector"]["matchLabels"]
        assert mapping == f"mapping-{node.name}", "with a hash in the name, a change would restart the pod"
        assert objects["ConfigMap", mapping]["data"] == {"plant.yaml": (node / "plant.yaml").read_text()}
        assert "--watch" in container["args"]
        assert not [mount for mount in container["volumeMounts"] if "subPath" in mount]
        sections = load(node / "plant.yaml").sections
        assert {port["name"]: port["containerPort"] for port in container["ports"]} == {
            name: settings.listen.port for name, settings in sections.items()
        }

    for pair in (DEPLOY / "kubernetes/pairs").iterdir():
        check_pair(objects, pair.name)


def check_pair(objects, name):
    bridge = objects["StatefulSet", f"bridge-{name}"]["spec"]
    pod, labels = bridge["template"]["spec"], bridge["template"]["metadata"]["labels"]
    (container,) = pod["containers"]
    (apart,) = pod["affinity"]["podAntiAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]
    assert bridge["replicas"] == 2
    assert apart["labelSelector"]["matchLabels"].items() <= labels.items()
    assert [variable["name"] for variable in container["env"]] == ["NAME", "ADDRESS"]
    # The standby is not ready: that must take it out of one Service, and do nothing else.
    probes = [container[f"{kind}Probe"]["httpGet"]["path"] for kind in ("startup", "liveness", "readiness")]
    assert probes == ["/healthz", "/healthz", "/readyz"]
    assert (bridge["podManagementPolicy"], bridge["updateStrategy"]["type"]) == ("Parallel", "OnDelete")
    assert objects["Service", bridge["serviceName"]]["spec"]["publishNotReadyAddresses"]
    assert objects["Service", f"active-{name}"]["spec"]["selector"] == {"app.kubernetes.io/instance": name}
