"""Write a model as ONNX, checked against the model, for serving with ONNX Runtime alone."""

import argparse
from functools import partial
from pathlib import Path

from vipfast.backends import PRECISIONS
from vipfast.backends.base import ONNX_ADVICE, needing
from vipfast.baked.modelfile import load_model
from vipfast.cli.options import check_output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("--out", metavar="FILE.onnx")
    where.add_argument(
        "--repository", metavar="DIR", help="add it to a Triton Inference Server model repository"
    )
    parser.add_argument("--name", help="its name in the repository (default: the file's)")
    parser.add_argument("--fused", action="store_true", help="use ONNX Runtime's fused attention")
    parser.add_argument("--gpu", action="store_true", help="use few large tiles, as suit a GPU")
    parser.add_argument("--precision", default="fp32", choices=PRECISIONS)


def run(arguments: argparse.Namespace) -> None:
    with needing("onnx", ONNX_ADVICE):
        from vipfast.backends.checked_export import export_onnx
        from vipfast.export.attention import Form
        from vipfast.export.repository import export_repository
    model = load_model(arguments.model)
    form = Form(arguments.fused, arguments.precision, arguments.gpu)
    if arguments.repository:
        name = arguments.name or Path(arguments.model).stem
        path, difference = export_repository(
            model.config, Path(arguments.repository), name, partial(export_onnx, model, form=form)
        )
    else:
        check_output(arguments.out, [arguments.model])
        path = Path(arguments.out)
        difference = export_onnx(model, path, form)
    print(f"wrote {path} ({path.stat().st_size / 1e6:.1f} MB)")
    print(
        f"largest difference from the model: {difference * model.deviation:.1e} in the data's "
        f"units, {difference:.1e} standard deviations"
    )
