"""deploy/ and the workflows, by their own validators. Run by `make test-deploy`."""

import json
import os
import re
import shutil
import subprocess
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
import yaml
from clients import ask, eventually
from helpers import forecaster

from harness.servers import LOOPBACK, vipfast_server
from vipfast.backends.random_model import random_model

TOOLS, ROOT = Path(os.environ["VIPFAST_DEPLOY_TOOLS"]), Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
MANIFEST = yaml.safe_load((DEPLOY / "kserve.yaml").read_text())
(CONTAINER,) = MANIFEST["spec"]["predictor"]["containers"]
UP, AGE = "up{}", "vipfast_feed_age_seconds{}"
UNWELL = 'vipfast_sensor_unwell{sensor="a", fault="stuck"}'
FAILED, REFUSED, ANSWERED = (
    f'vipfast_requests_total{{route="forecast", status="{status}"}}' for status in (500, 400, 200)
)
LOADED, WRITTEN = (f"vipfast_model_{x}_timestamp_seconds{{}}" for x in ("loaded", "file"))
HOURLY = " ".join(f"{count}+0x59" for count in range(8))
# An alert, whether it fires at minute 450, and each series' values by the minute. Unless its series
# is given, the server is up all along. After "stale", a restarted server has had no feed.
TRIALS = [
    ("Down", False, {}),
    ("Down", True, {UP: "0+0x450"}),
    ("Down", True, {UP: "1+0x440 stale"}),
    ("Failing", False, {FAILED: "9+0x450"}),
    ("Failing", True, {FAILED: "0+1x450", ANSWERED: "0+9x450"}),
    ("Failing", True, {FAILED: HOURLY}),
    ("Failing", False, {FAILED: HOURLY, ANSWERED: "0+1x450"}),
    ("FeedsRefused", False, {REFUSED: "9+0x450"}),
    ("FeedsRefused", True, {REFUSED: "0+1x450"}),
    ("FeedStale", False, {AGE: "300+0x450"}),
    ("FeedStale", True, {AGE: "0+60x450"}),
    ("FeedStale", True, {}),  # never fed
    ("FeedStale", False, {UP: "_x330 1+0x120"}),  # but only two hours old
    ("FeedStale", True, {AGE: "0+60x445 stale"}),  # stale before the restart
    ("FeedStale", True, {AGE: "300+0x240 300+60x150 stale"}),  # and only after it
    ("FeedStale", True, {AGE: "7200+0x265 stale"}),  # as one part hands over to the other
    ("FeedStale", True, {AGE: "300+0x60 stale"}),
    ("FeedStale", False, {AGE: "300+0x390 stale"}),
    ("FeedStale", False, {AGE: "0+60x400 stale _x40 300+0x9"}),
    ("FeedStale", False, {AGE: "0+60x400 stale", UP: "1+0x400 stale"}),  # a pod that was replaced
    ("SensorUnwell", False, {AGE: "300+0x450"}),
    ("SensorUnwell", True, {AGE: "300+0x450", UNWELL: "1+0x450"}),
    ("SensorUnwell", False, {AGE: "300+0x450", UNWELL: "1+0x440 stale"}),
    ("SensorUnwell", True, dict.fromkeys((AGE, UNWELL), "1+0x300 stale _x50 1+0x99")),
    ("ModelRefused", False, {"vipfast_model_file_refused{}": "0+0x450"}),
    ("ModelRefused", True, {"vipfast_model_file_refused{}": "1+0x450"}),
    ("ModelOld", False, {LOADED: "0+0x450", WRITTEN: "0+0x450"}),
    ("ModelOld", True, {LOADED: "0+0x450", WRITTEN: "-4000000+0x450"}),
]


def run(*command):
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def test_the_dockerfiles():
    run(TOOLS / "python/bin/hadolint", DEPLOY / "cpu.Dockerfile", DEPLOY / "gpu.Dockerfile")


def test_the_workflows_and_the_wheels_that_they_build():
    run(TOOLS / "conda/bin/actionlint", *ROOT.glob(".github/workflows/*.yml"))
    command = TOOLS / "python/bin/cibuildwheel", "--print-build-identifiers", "--platform=linux"
    assert "cp311-manylinux_x86_64" in run(*command).split()


def test_the_systemd_units(tmp_path):
    for unit in DEPLOY.glob("systemd/*"):
        here = unit.read_text().replace("/opt/vipfast/bin", str(Path(sys.executable).parent))
        (tmp_path / unit.name).write_text(here)
    assert run("systemd-analyze", "verify", *tmp_path.iterdir()) == ""


def test_kserves_client_knows_every_field_of_the_manifest():
    script = """
import json, sys, types, kserve, kubernetes
kserve.models.__getattr__ = lambda name: getattr(kubernetes.client, name)
client = kserve.ApiClient()
service = client.deserialize(types.SimpleNamespace(data=sys.argv[1]), "V1beta1InferenceService")
print(json.dumps(client.sanitize_for_serialization(service)))"""
    known = run(TOOLS / "python/bin/python", "-c", script, json.dumps(MANIFEST))
    assert json.loads(known.splitlines()[0]) == MANIFEST


def test_the_manifest_asks_for_the_mode_that_takes_its_fields():
    assert MANIFEST["metadata"]["annotations"]["serving.kserve.io/deploymentMode"] == "Standard"


@contextmanager
def started_as(arguments, folder):
    """A server with a container's arguments, but on loopback, and with its files in `folder`."""
    model, *options = (f"{folder}{x}" if x.startswith("/") else x for x in arguments)
    token = Path(options[options.index("--token-file") + 1])
    for file in (Path(model), token):
        file.parent.mkdir(parents=True, exist_ok=True)
    token.write_text("s3cret\n")
    forecaster(random_model("compact", 9)).save(model)
    with vipfast_server(model, *options, "--host", LOOPBACK) as server:
        assert ask(server, "/v2").status == 401
        yield server, token


@pytest.mark.parametrize("image", ["cpu", "gpu"])
def test_an_image_asks_for_a_token_and_its_health_check_needs_none(image, tmp_path):
    text = (DEPLOY / f"{image}.Dockerfile").read_text()
    check, entry, arguments = map(json.loads, re.findall(r"(?m)^[A-Z].*? (\[.*\])$", text))
    assert "--no-token" not in entry + arguments
    with started_as(arguments, tmp_path) as (server, token):
        assert f":/{token.parent.relative_to(tmp_path)}:ro" in text
        run(sys.executable, "-c", check[-1].replace("127.0.0.1:8000", server.address))


def test_the_manifest_mounts_its_token_and_its_probes_need_none(tmp_path):
    (mount,), (volume,) = CONTAINER["volumeMounts"], MANIFEST["spec"]["predictor"]["volumes"]
    assert (mount["name"], "secret" in volume) == (volume["name"], True)
    with started_as(CONTAINER["args"], tmp_path) as (server, token):
        assert token.parent == Path(f"{tmp_path}{mount['mountPath']}")
        for kind in ("startup", "readiness", "liveness"):
            assert ask(server, CONTAINER[f"{kind}Probe"]["httpGet"]["path"]).status == 200


@contextmanager
def cluster_with_a_pod_at(port):
    """The address of a mock of Kubernetes' API, which lists the manifest's pod."""
    labels = {"serving.kserve.io/inferenceservice": MANIFEST["metadata"]["name"]}
    pod = {
        "metadata": {"name": "pod", "namespace": "default", "labels": labels},
        "spec": {"containers": [CONTAINER | {"ports": [{"containerPort": port}]}]},
        "status": {"phase": "Running", "podIP": LOOPBACK},
    }

    class Api(BaseHTTPRequestHandler):
        def do_GET(self):
            is_listing = "/namespaces/default/pods" in self.path and "watch" not in self.path
            self.send_response(200 if is_listing else 404)
            self.send_header("content-type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps({"items": [pod]}).encode())

    with HTTPServer((LOOPBACK, 0), Api) as api:
        threading.Thread(target=api.serve_forever).start()
        try:
            yield f"http://{LOOPBACK}:{api.server_port}"
        finally:
            api.shutdown()


def test_prometheus_finds_the_manifests_pod_and_scrapes_it_with_the_token(tmp_path):
    settings = yaml.safe_load((DEPLOY / "prometheus.yml").read_text())
    (job,) = settings["scrape_configs"]
    with (
        started_as([*CONTAINER["args"], "--access-log"], tmp_path) as (server, token),
        cluster_with_a_pod_at(server.port) as api,
    ):
        job["kubernetes_sd_configs"][0]["api_server"] = api
        job["scrape_interval"], job["authorization"]["credentials_file"] = "1s", str(token)
        (tmp_path / "prometheus.yml").write_text(json.dumps(settings))
        shutil.copy(DEPLOY / "alerts.yml", tmp_path)
        command = TOOLS / "conda/bin/prometheus", f"--web.listen-address={LOOPBACK}:0"
        with subprocess.Popen(command, cwd=tmp_path) as prometheus:
            try:
                eventually(lambda: '"path": "/metrics", "status": 200' in server.log())
            finally:
                prometheus.terminate()


def test_every_alert_has_trials():
    (group,) = yaml.safe_load((DEPLOY / "alerts.yml").read_text())["groups"]
    tried = {(f"Vipfast{name}", fires) for name, fires, _ in TRIALS}
    assert tried == {(rule["alert"], fires) for rule in group["rules"] for fires in (False, True)}


@pytest.mark.parametrize(("name", "fires", "series"), TRIALS)
def test_an_alert_fires_and_only_when_it_should(name, fires, series, tmp_path):
    trial = {
        "interval": "1m",
        "input_series": [
            {"series": each.replace("{", '{job="vipfast", instance="a", '), "values": values}
            for each, values in ({UP: "1+0x450"} | series).items()
        ],
        "promql_expr_test": [
            {
                "expr": f'count(ALERTS{{alertname="Vipfast{name}", alertstate="firing"}})',
                "eval_time": "450m",
                "exp_samples": [{"labels": "{}", "value": 1}] * fires,
            }
        ],
    }
    trials = {"rule_files": [str(DEPLOY / "alerts.yml")], "tests": [trial]}
    (tmp_path / "trials.json").write_text(json.dumps(trials))
    run(TOOLS / "debian/usr/bin/promtool", "test", "rules", tmp_path / "trials.json")


def test_the_alerts_name_metrics_that_the_server_has(tmp_path):
    (model := forecaster(random_model("compact", 9))).save(tmp_path / "m.vip")
    with vipfast_server(tmp_path / "m.vip") as server:
        ask(
            server, "/forecast", {"time": ["2024-01-01 08:00"]} | {x: [None] for x in model.sensors}
        )
        served = set(re.findall(r"(?m)^vipfast_\w+", ask(server, "/metrics").body.decode()))
    assert set(re.findall(r"vipfast_\w+", (DEPLOY / "alerts.yml").read_text())) <= served
