"""What can be checked of the deployment files without a container engine, a cluster or systemd."""

import configparser
import re
import shlex
import subprocess
import tomllib
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from faintwatch import cli
from faintwatch_client.keys import create_key_pair
from tests.support.receivers import WebReceiver

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
MANIFESTS = {
    (each["kind"], each["metadata"]["name"]): each
    for path in sorted(DEPLOY.glob("kubernetes/*.yaml"))
    for each in yaml.safe_load_all(path.read_text())
}
FLEET = MANIFESTS["StatefulSet", "faintwatch"]["spec"]
VIEWER = MANIFESTS["Deployment", "faintwatch-dashboard"]["spec"]["template"]["spec"]["containers"][0]


@pytest.mark.parametrize("check", ["check config prometheus.yml", "test rules alerts.test.yml"])
def test_promtool(tool, check):
    done = subprocess.run(
        [tool("promtool"), *check.split()], cwd=DEPLOY / "prometheus", capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_alert_has_a_test_and_a_remedy():
    def alerts(path):
        return set(re.findall(r"\bFaintwatch[A-Z]\w+", path.read_text()))

    defined = alerts(DEPLOY / "prometheus" / "alerts.yml")
    assert len(defined) >= 6
    assert (
        defined
        == alerts(DEPLOY / "prometheus" / "alerts.test.yml")
        == alerts(ROOT / "docs" / "operations.md")
    )


def test_images_are_pinned_and_ports_are_on_loopback():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    services = COMPOSE["services"].values()
    containers = [*services, *FLEET["template"]["spec"]["containers"], VIEWER]
    images = {each["image"] for each in containers} | set(re.findall(r"FROM (\S+)", dockerfile))
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert all(re.search(r":v?\d+\.\d+\.\d+", image) for image in images)
    assert {image for image in images if image.startswith("faintwatch")} == {f"faintwatch:{version}"}
    assert all(port.startswith("127.0.0.1:") for service in services for port in service.get("ports", []))
    assert re.findall(r"^USER (\d+)", dockerfile, re.MULTILINE) == ["10001"]


def test_what_compose_mounts_exists():
    for service in COMPOSE["services"].values():
        for source in (volume.partition(":")[0] for volume in service.get("volumes", [])):
            assert source in COMPOSE["volumes"] or (ROOT / source).is_dir()


@pytest.mark.parametrize("name", MANIFESTS, ids="/".join)
@pytest.mark.parametrize("version", ["1.28", "1.34"])
def test_manifests_fit_the_kubernetes_schemas(name, version):
    assert kubernetes_validate.validate(MANIFESTS[name], version, strict=True) == version


def test_the_schema_check_catches_a_misspelt_key():
    misspelt = MANIFESTS["StatefulSet", "faintwatch"] | {"spec": FLEET | {"replica": 2}}
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(misspelt, "1.34", strict=True)


def test_every_pod_has_a_gateway_and_is_on_the_dashboard():
    for pod in (f"faintwatch-{number}" for number in range(FLEET["replicas"])):
        assert list(MANIFESTS["Service", f"{pod}-frames"]["spec"]["selector"].values()) == [pod]
        assert f"--events=tcp://{pod}.{FLEET['serviceName']}:7742" in VIEWER["args"]


def test_the_pods_settings_are_valid_with_its_volumes_in_place(tmp_path, capsys):
    container = FLEET["template"]["spec"]["containers"][0]

    def moved(text):
        return re.sub(r'(?<=["=])/', f"{tmp_path}/", text)

    for mount in container["volumeMounts"]:
        folder = tmp_path / mount["mountPath"][1:]
        folder.mkdir(parents=True)
        if "key" in mount["name"]:
            create_key_pair(folder / "server")
        elif mount["name"] == "settings":
            for name, text in MANIFESTS["ConfigMap", "faintwatch-settings"]["data"].items():
                (folder / name).write_text(moved(text))
    assert cli.main([*map(moved, container["args"]), "--check"]) == 0, capsys.readouterr().err


def test_the_units_command_is_valid(tmp_path, capsys):
    unit = configparser.ConfigParser()
    unit.read(DEPLOY / "systemd" / "faintwatch.service")
    _, *arguments = shlex.split(unit["Service"]["ExecStart"].replace(" /", f" {tmp_path}/"))
    assert arguments[-1] == f"{tmp_path}/var/lib/{unit['Service']['StateDirectory']}"
    (tmp_path / "etc" / "faintwatch").mkdir(parents=True)
    (tmp_path / "etc" / "faintwatch" / "faintwatch.toml").touch()
    assert cli.main([*arguments, "--check"]) == 0, capsys.readouterr().err


def test_the_notify_units_command_reaches_a_receiver(tmp_path, monkeypatch):
    unit = configparser.ConfigParser()
    unit.read(DEPLOY / "systemd" / "faintwatch-notify.service")
    _, *arguments = shlex.split(unit["Service"]["ExecStart"].replace(" /", f" {tmp_path}/"))
    assert arguments[-1] == f"{tmp_path}/var/lib/{unit['Service']['StateDirectory']}"
    with WebReceiver() as web:
        monkeypatch.setenv("FAINTWATCH_NOTIFY_URLS", web.url)
        assert cli.main([*arguments, "--test"]) == 0
        assert "This is a test" in web.text
