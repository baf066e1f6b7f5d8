"""A model in another process."""

import copy
import pickle

import numpy as np
import pytest
from helpers import run_python

import vipfast
from vipfast import VipfastError
from vipfast.backends.random_model import random_inputs


@pytest.mark.parametrize("how", ["native", "torch", "onnx", "exported", "subset"])
def test_it_can_be_pickled_and_copied(how, compact, compact_file, survey, tmp_path):
    if how == "exported":
        compact.export(tmp_path / "m.onnx")
        model = vipfast.load(tmp_path / "m.onnx")
    elif how == "subset":
        model = compact.subset(compact.locations[:2])
    else:
        model = vipfast.load(compact_file, how, threads=1)
    recent = survey.to_frame()[-12:]
    expected = model.predict(recent)
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model), copy.copy(model)):
        assert (other.backend, other.fingerprint) == (model.backend, model.fingerprint)
        assert other.predict(recent).equals(expected)


def test_an_export_that_was_replaced_since_is_refused(compact, paper, tmp_path):
    compact.export(tmp_path / "m.onnx")
    pickled = pickle.dumps(model := vipfast.load(tmp_path / "m.onnx"))
    paper.export(tmp_path / "m.onnx")
    assert copy.deepcopy(model).fingerprint == compact.fingerprint
    with pytest.raises(VipfastError, match="another model"):
        pickle.loads(pickled)


IN_A_FORKED_POOL = """
import multiprocessing, sys, numpy as np, vipfast
model, inputs = vipfast.load(sys.argv[1], "torch", threads=2), np.load(sys.argv[2]).values()
values, last = inputs
expected = model.run(values, last)
with multiprocessing.get_context("fork").Pool(1) as pool:
    found = pool.apply_async(model.run, (values, last)).get(timeout=60)
np.testing.assert_allclose(found, expected, rtol=1e-4)
"""


def test_torch_runs_after_a_fork(compact, compact_file, tmp_path):
    # So many windows that the parent starts OpenMP's threads.
    np.savez(tmp_path / "inputs.npz", *random_inputs(compact._model.config, 2000))
    assert not run_python(IN_A_FORKED_POOL, compact_file, tmp_path / "inputs.npz").returncode
