"""These tests need a GPU. `make test-gpu` runs them on the stand-in for one."""

from pathlib import Path

import pytest
import stand_in
import torch

if stand_in.LIBRARY:
    from stand_in.pytorch import install

    install()


@pytest.hookimpl(tryfirst=True)  # before `-m` looks at the marks
def pytest_collection_modifyitems(items):
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.gpu)
            item.add_marker(pytest.mark.skipif(not _has_gpu(), reason="needs a CUDA GPU"))


def _has_gpu():
    return bool(stand_in.LIBRARY) or torch.cuda.is_available()


@pytest.fixture(autouse=True)
def _without_faults(monkeypatch):
    """A fault in work that nothing waited for still fails its test."""
    if not stand_in.LIBRARY:
        yield
        return
    # Its CUDA provider is machine code, which the stand-in cannot run.
    monkeypatch.setattr("onnxruntime.get_available_providers", lambda: ["CPUExecutionProvider"])
    yield
    assert stand_in.take_fault() == ""
