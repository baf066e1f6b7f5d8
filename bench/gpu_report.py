"""Check and time the installed vipfast on a GPU, as `make gpu-check` does after its build.

The parts run in order of worth, and the results are saved after every task. A task that fails,
crashes or hangs is recorded, and the rest go on. The exit status is 1 unless every part passed,
though the last may be cut short.
"""

import argparse
import json
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from datetime import date
from pathlib import Path
from typing import Any

from harness.emulation import EMULATED
from harness.gpu_check.pages import Run, verdicts, whole_report
from harness.gpu_check.parts import PARTS, Part, plan_parts
from harness.gpu_check.tasks import OUT_OF_TIME, deadline_within, run_tasks
from harness.machine import describe_machine
from harness.record import GPU_RESULTS, file_name
from vipfast import VipfastError
from vipfast.backends import gpu_is_usable
from vipfast.files import check_writable, write_atomically
from vipfast.host.cores import thread_count, usable_cores

_CLOSING_SECONDS = 8.0  # of the time allowed: to end the last task, and to save
_HOPPER = 90


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=PARTS, help="the file keeps the other parts")
    add("--minutes", type=float, default=9.0, help="end within this time (default: 9)")
    add("--started", type=float, default=time.time(), help="count from this Unix time")
    add("--wgmma", action="store_true", help="also try Hopper's own matrix instructions")
    add("--json", metavar="FILE", type=Path, help="default: bench/results/gpu/DEVICE.json")
    add("--out", metavar="FILE", type=Path, default=Path("gpu-report.md"), help="for the tables")
    return parser.parse_args(argv)


def describe_gpu() -> Run:
    if not gpu_is_usable():
        raise VipfastError("PyTorch finds no GPU here; `vipfast doctor` says more")
    import torch

    gpu = torch.cuda.get_device_properties()
    facts = {"device": gpu.name, "emulated": EMULATED, "capability": 10 * gpu.major + gpu.minor}
    return facts | describe_machine(thread_count(None))


def run_part(part: Part, end: float) -> Iterator[dict[str, Any]]:
    """Yield the part's record as it starts, after each of its tasks, and with its verdict."""
    start, outcomes = time.time(), list[dict[str, Any]]()

    def record(status: str) -> dict[str, Any]:
        facts = {"date": date.today().isoformat(), "seconds": round(time.time() - start, 1)}
        return {"status": status, **facts, "tasks": outcomes}

    yield record("unfinished")
    with closing(run_tasks(part.tasks, usable_cores() if part.side_by_side else 1, end)) as ended:
        for outcome in ended:
            outcomes.append(outcome)
            verdict = "; ".join(outcome["failures"]) or "passed"
            print(f"  {outcome['name']}, {outcome['seconds']:.0f} s: {verdict}", file=sys.stderr)
            if outcome["failures"]:
                print(outcome["log"], file=sys.stderr)
            yield record("unfinished")
    failures = {failure for outcome in outcomes for failure in outcome["failures"]}
    if part.may_be_cut_short and failures == {OUT_OF_TIME}:
        yield record("cut short")
    else:
        yield record("failed" if failures else "passed")


def main(argv: list[str] | None = None) -> int:
    arguments = parse_arguments(argv)
    end = arguments.started + 60 * arguments.minutes - _CLOSING_SECONDS
    run = describe_gpu()
    if arguments.wgmma and run["capability"] != _HOPPER:
        raise VipfastError(f"wgmma needs an sm_{_HOPPER}, and this GPU is sm_{run['capability']}")
    path = arguments.json or GPU_RESULTS / file_name(run["device"])
    path.parent.mkdir(parents=True, exist_ok=True)
    for each in (path, arguments.out):
        check_writable(each)
    names = [name for name in PARTS if name in arguments.parts]
    keeps_others = path.exists() and len(names) < len(PARTS)
    run["parts"] = json.loads(path.read_text())["parts"] if keeps_others else {}
    parts = plan_parts(run["capability"], arguments.wgmma)
    for name in names:
        print(f"{name}, with {end - time.time():.0f} s left", file=sys.stderr)
        for record in run_part(parts[name], deadline_within(end, others_wait=name != names[-1])):
            run["parts"][name] = record
            write_atomically(path, (json.dumps(run, indent=1) + "\n").encode())
    write_atomically(arguments.out, whole_report(run).encode())
    print(f"{verdicts(run)}wrote {path} and {arguments.out}")
    return int(any(run["parts"][name]["status"] == "failed" for name in names))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the tasks are ended too
    try:
        sys.exit(main())
    except VipfastError as error:
        sys.exit(f"error: {error}")
