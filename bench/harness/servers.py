"""Starting `vipfast serve` and NVIDIA's tritonserver on loopback, for benchmarks and tests."""

import http.client
import os
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

LOOPBACK = "127.0.0.1"
_START_SECONDS, _STOP_SECONDS = 120, 30


@dataclass(frozen=True)
class Running:
    process: subprocess.Popen[bytes]
    port: int
    log_file: Path

    @property
    def address(self) -> str:
        return f"{LOOPBACK}:{self.port}"

    def log(self) -> str:
        return self.log_file.read_text(errors="replace")


@contextmanager
def vipfast_server(
    model: Path, *options: object, python: Sequence[str] = (sys.executable,)
) -> Iterator[Running]:
    port = free_port()
    command = [*python, "-m", "vipfast", "serve", model, "--port", port, *options]
    with _running(command, port, {}) as server:
        yield server


@contextmanager
def triton_server(environment: Path, repository: Path, *options: str) -> Iterator[Running]:
    """`environment` is what `make triton-server` sets up."""
    port, home = free_port(), (environment / "server").resolve()
    command = [
        *(home / "bin" / "tritonserver", f"--model-repository={repository}"),
        *(f"--backend-directory={home / 'backends'}", "--exit-timeout-secs=1"),
        *(f"--http-address={LOOPBACK}", f"--http-port={port}"),
        *("--allow-grpc=false", "--allow-metrics=false", *options),
    ]
    # Its python backend takes the first Python on the path, and needs that Python's library.
    settings = {
        "PATH": f"{environment.resolve() / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "LD_LIBRARY_PATH": sysconfig.get_config_var("LIBDIR"),
    }
    with _running(command, port, settings) as server:
        yield server


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def _running(
    command: Sequence[object], port: int, settings: Mapping[str, str]
) -> Iterator[Running]:
    with tempfile.NamedTemporaryFile() as log:
        environment = {**os.environ, **settings, "ORT_DISABLE_TELEMETRY": "1"}
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, env=environment)
        try:
            server = Running(process, port, Path(log.name))
            deadline = time.monotonic() + _START_SECONDS
            while not _is_ready(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"the server did not start:\n{server.log()}")
                time.sleep(0.05)
            yield server
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_SECONDS)
            process.kill()
            process.wait()


def _is_ready(port: int) -> bool:
    connection = http.client.HTTPConnection(LOOPBACK, port, timeout=5)
    try:
        connection.request("GET", "/v2/health/ready")
        return connection.getresponse().status == 200
    except (OSError, http.client.HTTPException):
        return False
    finally:
        connection.close()
