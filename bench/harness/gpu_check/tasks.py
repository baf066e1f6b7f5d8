"""Running tasks in processes of their own, so that a crash or a hang costs only that task."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

Row = dict[str, Any]  # with "failures", a list of texts, if anything of ours went wrong
OUT_OF_TIME = "out of time"
DEADLINE = "VIPFAST_TASK_DEADLINE"  # tells a task when it will be killed, by `time.time`
BENCH = Path(__file__).parents[2]
_SHARE = 2 / 3
_FEWEST_SECONDS = 5.0  # in less, a process would not even import PyTorch
_POLL_SECONDS, _DYING_SECONDS = 0.1, 2.0
_LOG_CHARACTERS = 6000


@dataclass(frozen=True)
class Task:
    name: str
    function: str  # "module:function", which yields rows
    arguments: dict[str, Any] = field(default_factory=dict)


def deadline_within(end: float, others_wait: bool) -> float:
    """Allow work most of the time until `end`. In case it hangs, keep some for those that wait."""
    now = time.time()
    return now + _SHARE * (end - now) if others_wait else end


class _Running:
    def __init__(self, task: Task, deadline: float, folder: Path) -> None:
        self.task, self.started, self.deadline = task, time.time(), deadline
        self.rows, self.log = folder / "rows", folder / "log"
        self.rows.touch()
        command = [sys.executable, "-m", "harness.gpu_check", task.function]
        paths = filter(None, [str(BENCH), os.environ.get("PYTHONPATH")])
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [*command, json.dumps(task.arguments), self.rows],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(paths), DEADLINE: str(deadline)},
                start_new_session=True,  # so that its workers and compilers are killed with it
            )

    def is_over(self) -> bool:
        return self.process.poll() is not None or time.time() > self.deadline

    def kill(self) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired):  # a process in a hung driver may never end
            self.process.wait(_DYING_SECONDS)

    def outcome(self) -> dict[str, Any]:
        """End the process, and gather the rows that it got to."""
        status = self.process.poll()
        self.kill()
        *whole_lines, _ = self.rows.read_text().split("\n")
        rows = [json.loads(line) for line in whole_lines]
        failures = [failure for row in rows for failure in row.get("failures", ())]
        if status != 0:
            failures.append(OUT_OF_TIME if status is None else f"ended with status {status}")
        log = self.log.read_text(errors="replace").replace(f"{BENCH.parent}/", "")
        return _outcome(self.task, failures, rows, time.time() - self.started, log)


def _outcome(
    task: Task, failures: list[str], rows: list[Row], seconds: float, log: str
) -> dict[str, Any]:
    facts = {"name": task.name, "seconds": round(seconds, 1), "failures": failures}
    return facts | {"rows": rows, "log": log[-_LOG_CHARACTERS:]}


def run_tasks(
    tasks: Sequence[Task], at_once: int, end: float
) -> Generator[dict[str, Any], None, None]:
    """Yield each task's outcome as it ends. All are over by the time `end`."""
    waiting, running = deque(tasks), list[_Running]()
    with tempfile.TemporaryDirectory() as scratch:
        try:
            while waiting or running:
                while waiting and len(running) < at_once:
                    task = waiting.popleft()
                    if end - time.time() < _FEWEST_SECONDS:
                        yield _outcome(task, [OUT_OF_TIME], [], 0, "")
                        continue
                    folder = Path(tempfile.mkdtemp(dir=scratch))
                    running.append(_Running(task, deadline_within(end, bool(waiting)), folder))
                time.sleep(_POLL_SECONDS)
                for each in [each for each in running if each.is_over()]:
                    running.remove(each)
                    yield each.outcome()
        finally:
            for each in running:
                each.kill()
