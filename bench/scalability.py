"""Time a forecast from 100 to a million locations, beside every peer, with the outputs checked."""

import argparse
import json
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tqdm import tqdm

from harness import published
from harness.contenders import A_TENTH, FORMAT_1, SUBSET, Contender, Job, contenders
from harness.counting import bytes_moved, parameters
from harness.forcing import force, instruction_set, is_forced
from harness.limits import BEYOND_ANY_CACHE, bandwidth, peak_flops
from harness.machine import describe_machine
from harness.plot import save_plot
from harness.race import Limits, race
from harness.record import SPEED_RESULTS
from harness.tables import A_MILLION, render
from harness.worker import Worker
from vipfast import VipfastError
from vipfast.backends.random_model import ARCHITECTURES, random_model
from vipfast.baked.modelfile import load_model, save_model
from vipfast.files import check_writable, write_atomically
from vipfast.host.cores import thread_count

_BATCH, _PEMS08_LOCATIONS, _MILLION = 64, 170, 1_000_000
_WORTH_A_SUBSET = 10_000  # locations


@dataclass(frozen=True)
class Case:
    group: str
    preset: str = "compact"
    locations: int = 0
    batch: int = 1
    file: Path | None = None

    def admits(self, contender: Contender) -> bool:
        only_here = {
            FORMAT_1: self.group == "compact",
            A_TENTH: self.group == A_MILLION,
            SUBSET: self.group == "compact" and self.locations >= _WORTH_A_SUBSET,
        }
        elsewhere = self.group in ARCHITECTURES or contender.role != "context"
        return only_here.get(contender.name, elsewhere)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _sizes(text: str) -> list[int]:
    sizes = sorted({int(size) for size in _names(text)})
    if sizes[0] < 1:
        raise ValueError(text)
    return sizes


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("--presets", type=_names, default=["paper", "compact"], help="default: paper,compact")
    add("--sizes", type=_sizes, help="numbers of locations (default: the paper's seven)")
    add("--model", type=Path, help=f"also time this model file at batch {_BATCH}")
    add("--large-model", type=Path, help="also time this model file at batch 1")
    add("--only", type=_names, help="time just these contenders, such as native,torch")
    add("--threads", type=int)
    add("--isa", help="hold ours and the peers to avx2 or baseline (default: VIPFAST_ISA)")
    add("--time-limit", type=float, default=Limits.peer, help="seconds for one call of a peer")
    add("--json", metavar="FILE", type=Path, default=Path("scalability.json"))
    add("--plot", metavar="FILE", type=Path, help="default: the JSON file's name, with .png")
    add("--save-models", metavar="DIR", type=Path, help="write each model as PRESET-N.vip")
    add("--record", action="store_true", help="keep a whole run in bench/results/, for this CPU")
    arguments = parser.parse_args()
    if arguments.record and (arguments.sizes or arguments.only or len(arguments.presets) < 2):
        parser.error("--record takes a whole run, without --sizes, --only or --presets")
    known = {"presets": list(ARCHITECTURES), "only": [c.name for c in contenders()]}
    for option, choices in known.items():
        if unknown := set(getattr(arguments, option) or ()) - set(choices):
            parser.error(f"--{option} takes {', '.join(choices)}; not {', '.join(sorted(unknown))}")
    return arguments


def plan_cases(arguments: argparse.Namespace) -> Iterator[Case]:
    for preset in arguments.presets:
        yield from (Case(preset, preset, n) for n in arguments.sizes or published.SIZES)
    whole_run = not arguments.sizes and "compact" in arguments.presets
    for path, batch in ((arguments.model, _BATCH), (arguments.large_model, 1)):
        if path:
            load_model(path)  # a bad file should not wait for the end of the run
            yield Case(f"{path.name}, batch {batch}", batch=batch, file=path)
    if whole_run and not arguments.model:
        group = f"compact at the size of PEMS08, batch {_BATCH}"
        yield Case(group, "compact", _PEMS08_LOCATIONS, _BATCH)
    if whole_run:
        yield Case(A_MILLION, "compact", _MILLION)


def _why_left_out(contender: Contender) -> str | None:
    if is_forced() and not contender.can_be_forced:
        return f"left out: it has no switch that holds it to {instruction_set()}"
    return None


def measure(arguments: argparse.Namespace, folder: Path, workers: list[Worker]) -> dict[str, Any]:
    threads = thread_count(arguments.threads)
    machine, peaks = describe_machine(threads), []
    limits = Limits(arguments.time_limit, min(Limits.context, arguments.time_limit))
    cases: list[dict[str, Any]] = []
    exhausted: dict[str, dict[str, Any]] = {}  # by group: who ran out at a smaller size
    bar = tqdm(list(plan_cases(arguments)), unit="case", bar_format="{n}/{total} {elapsed} {desc}")
    for case in bar:
        model = load_model(case.file) if case.file else random_model(case.preset, case.locations)
        label = f"{case.group}, n = {model.config.locations:,}"
        path = case.file or folder / f"{case.preset}-{case.locations}.vip"
        if not case.file:
            save_model(model, path)
        out = exhausted.setdefault(case.group, {})
        admitted = [worker for worker in workers if case.admits(worker.contender)]
        out |= {
            contender.name: {"role": contender.role, "device": contender.device, "failure": reason}
            for contender in (worker.contender for worker in admitted)
            if (reason := _why_left_out(contender))
        }
        entrants = [worker for worker in admitted if worker.contender.name not in out]
        peaks.append(peak_flops(threads))

        def say(text: str, label: str = label) -> None:
            bar.set_description_str(f"{label}: {text}")

        results = race(entrants, Job(path, case.batch, threads), model.deviation, limits, say) | out
        out |= {name: r for name, r in results.items() if r.get("failure", "").startswith("out of")}
        cases.append(
            {
                "group": case.group,
                "locations": model.config.locations,
                "sensors": model.config.sensors,
                "batch": case.batch,
                "operations": case.batch * model.config.operations(),
                "bytes": (moved := bytes_moved(model, case.batch)),
                "bandwidth": bandwidth(moved, threads),
                "file_bytes": path.stat().st_size,
                "results": results,
            }
        )
        if case.batch == 1 and not case.file:
            cases[-1]["parameters"] = parameters(model)
    machine |= {"peak_flops": max(peaks), "bandwidth": bandwidth(BEYOND_ANY_CACHE, threads)}
    return {"machine": machine, "random_weights": True, "cases": cases}


def main() -> int:
    arguments = parse_arguments()
    force(arguments.isa)
    if arguments.record:
        machine = describe_machine(thread_count(arguments.threads))["description"]
        SPEED_RESULTS.mkdir(exist_ok=True)
        arguments.json = (
            SPEED_RESULTS / f"{'-'.join(re.findall('[a-z0-9]+', machine.lower()))}.json"
        )
    plot = arguments.plot or arguments.json.with_suffix(".png")
    for path in (arguments.json, plot):
        check_writable(path)
    chosen = [c for c in contenders() if not arguments.only or c.name in [*arguments.only, "torch"]]
    workers = [Worker(contender) for contender in chosen]
    with ExitStack() as stack:
        folder = arguments.save_models or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        for worker in workers:
            stack.callback(worker.stop)
        report = measure(arguments, folder, workers)
    print(render(report))
    write_atomically(arguments.json, json.dumps(report, indent=1).encode())
    save_plot(report, plot)
    print(f"wrote {arguments.json} and {plot}", file=sys.stderr)
    ours = [r for case in report["cases"] for r in case["results"].values() if r["role"] == "ours"]
    return int(any(result.get("failure", "").startswith("wrong") for result in ours))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (VipfastError, OSError) as error:
        sys.exit(f"error: {error}")
