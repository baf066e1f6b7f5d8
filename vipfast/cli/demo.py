"""Do the whole job on a synthetic road network, in about a minute."""

import argparse
import sys
from pathlib import Path

from vipfast import VipfastError, fit, load, read
from vipfast.cli.evaluate import print_scores
from vipfast.files import write_atomically
from vipfast.host.cores import sleep_while_waiting

_MARKER = "SYNTHETIC.txt"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", default="demo", help="default: demo")


def run(arguments: argparse.Namespace) -> None:
    sleep_while_waiting()
    from vipfast.cli.survey_files import write_survey
    from vipfast.data.output import frame_csv
    from vipfast.data.synthetic import road_network

    folder = Path(arguments.out)
    names = "readings.csv", "roads.csv", "coords.csv", "model.vip", "forecast.csv", "report.html"
    readings, roads, coords, saved, forecast, report = files = [folder / name for name in names]
    _claim(folder, files)
    print("This demo uses synthetic data: a made-up road network with rush hours and jams.")
    write_survey(road_network(), readings, roads, coords)
    data = read(readings, graph=roads, coords=coords)
    print(f"read {data}", file=sys.stderr)
    fit(data, "10%", bounds=(0, None)).save(saved)

    model = load(saved)
    print(f"\nChose {len(model.sensors)} of {len(model.locations)}: {', '.join(model.sensors)}")
    print("\nErrors in km/h, on synthetic data:")
    print_scores(model.evaluate(data))
    write_atomically(forecast, frame_csv(model.predict(data.to_frame()[model.sensors])))
    model.report(data, report, note="This report is on synthetic data: a made-up road network.")
    print(f"\nWrote {', '.join(path.name for path in files)} in {folder}.")
    print(f"Open {report} in a browser, or try:")
    print(f"  vipfast inspect {saved}\n  vipfast predict {saved} {readings}")


def _claim(folder: Path, files: list[Path]) -> None:
    """Overwrite an earlier demo's files, and nobody else's."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise VipfastError(f"cannot make the folder {folder}: {error.strerror}") from None
    if not (folder / _MARKER).exists() and (taken := [path for path in files if path.exists()]):
        raise VipfastError(f"the demo would replace {taken[0]}; choose another folder with --out")
    write_atomically(folder / _MARKER, b"Written by `vipfast demo`. The data is made up.\n")
