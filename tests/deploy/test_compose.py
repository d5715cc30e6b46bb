"""The compose file's own commands, run from a built wheel as local processes, with a real Prometheus.

Only hosts, ports and the state folder are changed. It is one test because the stack takes a while to start.
"""

import contextlib
import json
import re
import shutil
import subprocess
import sys
import sysconfig
import urllib.parse
import urllib.request
from pathlib import Path

import yaml

from tests.support.command import Command
from tests.support.receivers import WebReceiver
from tests.support.server import free_ports

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def run(*line, **options):
    done = subprocess.run(line, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def get(url):
    """The body, or None if there is no good answer."""
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as response:
            return response.read()
    except OSError:
        return None


def install_wheel(folder):
    """Build from just the files that the Dockerfile copies. Returns the `bin` of a new environment."""
    source, environment = folder / "src", folder / "venv"
    source.mkdir()
    for line in re.findall(r"^COPY (?!--from)(.+) \S+$", DOCKERFILE, re.MULTILINE):
        for name in line.split():
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, source)
    shutil.rmtree(source)
    run(sys.executable, "-m", "venv", "--without-pip", environment)
    pip = (sys.executable, "-m", "pip", "--python", environment / "bin" / "python")
    run(*pip, "install", "--no-deps", "--no-index", *folder.glob("*.whl"))
    # Borrow the dependencies. A folder added this way does not bring its editable installs along.
    (packages,) = environment.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    for name in ("faintwatch", "faintwatch_client"):
        found = run(
            environment / "bin" / "python", "-c", f"import {name}; print({name}.__file__)", cwd=folder
        )
        assert Path(found.strip()).parent.samefile(packages / name)
        assert (packages / name / "py.typed").is_file()
    is_compiled = "from faintwatch.statistic import kernels; print(kernels.compiled is not None)"
    assert run(environment / "bin" / "python", "-c", is_compiled, cwd=folder).strip() == "True"
    return environment / "bin"


def test_the_stack(tool, tmp_path):
    prometheus, promtool = tool("prometheus"), tool("promtool")
    programs = install_wheel(tmp_path)
    published = [
        port.rpartition(":")[2] for service in SERVICES.values() for port in service.get("ports", [])
    ]
    ports = dict(zip(published, free_ports(len(published)), strict=True))

    def local(text):
        host = "|".join(map(re.escape, ["0.0.0.0", "127.0.0.1", *SERVICES]))
        text = re.sub(rf"(?:{host}):(\d+)", lambda match: f"127.0.0.1:{ports[match[1]]}", text)
        return text.replace("/var/lib/faintwatch", str(tmp_path / "state"))

    def is_healthy(check):
        return (
            subprocess.run([programs / check[0], *map(local, check[1:])], capture_output=True).returncode == 0
        )

    image_check = json.loads(re.search(r"HEALTHCHECK.*?CMD (\[.*?\])\n", DOCKERFILE, re.DOTALL)[1])
    settings = shutil.copytree(DEPLOY / "prometheus", tmp_path / "prometheus") / "prometheus.yml"
    settings.write_text(local(settings.read_text()).replace("interval: 5s", "interval: 1s"))
    source = yaml.safe_load((DEPLOY / "grafana/provisioning/datasources/prometheus.yml").read_text())[
        "datasources"
    ][0]

    with contextlib.ExitStack() as stack:

        def start(name, **environment):
            arguments = map(local, SERVICES[name]["command"])
            return stack.enter_context(
                Command(*arguments, program=[programs / "faintwatch"], environment=environment)
            )

        assert not is_healthy(image_check)
        flags = (f"--config.file={settings}", local("--web.listen-address=prometheus:9090"))
        scraper = stack.enter_context(Command(*flags, program=[prometheus]))
        detector, dashboard = start("detector"), start("dashboard")
        detector.wait(lambda: is_healthy(image_check), "the image's health check")
        web = stack.enter_context(WebReceiver())
        notify = start("notify", **dict.fromkeys(SERVICES["notify"]["environment"], web.url))
        array = start("simulated-array")
        dashboard.wait(lambda: is_healthy(SERVICES["dashboard"]["healthcheck"]["test"][1:]))

        check_dashboard(dashboard, local("http://dashboard:8741/"))
        notify.wait(lambda: "on simulated" in web.text, "an alarm at the webhook")
        check_prometheus(scraper, local(source["url"]), source["uid"])
        metrics = get(local("http://detector:9741/metrics")).decode()
        run(promtool, "check", "metrics", input=metrics)
        used = set(re.findall(r"faintwatch_\w+", (DEPLOY / "prometheus" / "alerts.yml").read_text()))
        assert used <= set(re.findall(r"# TYPE (\S+)", metrics))
        assert [each.stop() for each in (array, notify, dashboard, detector)] == [0, 0, 0, 0]
    assert (tmp_path / "state" / "journal.sqlite").exists()


def check_dashboard(dashboard, url):
    folder = ROOT / "clients" / "faintwatch_client" / "dashboard"
    for path in filter(Path.is_file, folder.glob("static/**/*")):
        assert get(url + path.relative_to(folder).as_posix()) == path.read_bytes()
    events = dashboard.wait(lambda: json.loads(get(f"{url}api/state"))["events"], "an event")
    assert events[0]["stream"] == "simulated"
    assert dashboard.wait(lambda: get(f"{url}api/0/clip?id={events[0]['id']}"), "its clip")


def check_prometheus(scraper, url, source_uid):
    def query(expression):
        answer = get(f"{url}/api/v1/query?{urllib.parse.urlencode({'query': expression})}")
        return answer and json.loads(answer)["data"]["result"]

    scraper.wait(lambda: query('ALERTS{alertname="FaintwatchEvent", stream="simulated"}'), "the event alert")
    groups = json.loads(get(f"{url}/api/v1/rules"))["data"]["groups"]
    assert {rule["health"] for group in groups for rule in group["rules"]} == {"ok"}

    grafana = json.loads((DEPLOY / "grafana" / "dashboards" / "faintwatch.json").read_text())
    (variable,) = grafana["templating"]["list"]
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
    assert {series["metric"][label] for series in query(metric)} == {"simulated"}
    assert grafana["panels"]
    for panel in grafana["panels"]:
        assert panel["datasource"]["uid"] == source_uid
        for target in panel["targets"]:
            expression = re.sub(r"\$__\w+", "1m", target["expr"].replace("$stream", variable["allValue"]))
            scraper.wait(lambda expression=expression: query(expression), f"data for {expression}")
