"""The task that runs the GPU tests."""

import os
import re
import subprocess
import sys
from collections.abc import Iterator

from harness.emulation import EMULATED
from harness.gpu_check.tasks import BENCH, Row
from vipfast.host.cores import usable_cores

_MOST_WORKERS = 16  # each has a CUDA context
_RESULT = re.compile(r"\[gw\d+\] \[[ \d]+%\] ([A-Z]+) (.+)")


def run_tests() -> Iterator[Row]:
    """Yield each test's outcome as pytest prints it, so that a hang loses only the later ones."""
    command = [sys.executable, "-m", "pytest", "tests/gpu", "--verbose", "--tb=short"]
    command += [f"--numprocesses={min(usable_cores(), _MOST_WORKERS)}", "--dist=worksteal"]
    command += ["--ignore=tests/gpu/test_check.py"]  # which would start this check again
    command += ["--color=no", "-m", "not large" if EMULATED else "gpu"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONUNBUFFERED": "1"}
    with subprocess.Popen(
        command, cwd=BENCH.parent, env=environment, stdout=subprocess.PIPE, text=True
    ) as pytest:
        for line in pytest.stdout or ():
            if found := _RESULT.match(line):
                outcome, test = found[1].lower(), found[2].strip()
                failed = outcome in ("failed", "error")
                yield {"test": test, "outcome": outcome, "failures": [test] * failed}
            elif line.strip() and not line.startswith("tests/gpu/"):
                print(line, end="", flush=True)
    sys.exit(pytest.returncode)
