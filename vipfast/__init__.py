"""Choose a few sensors, forecast every location from them, and do it fast.

The names in `__all__` are the public interface. Every submodule is private.
Importing this, `load` and `Forecaster.run` need only NumPy and safetensors.
"""

from importlib import metadata, util

# Inside a checkout, Python finds these sources ahead of the installed copy. They lack what the
# build adds, so submodules are taken from that copy, as the `vipfast` command takes them.
if util.find_spec("vipfast._native") is None:
    __path__[:] = [str(metadata.distribution("vipfast").locate_file("vipfast")), *__path__]

from vipfast.api import Forecaster, fit, load, plan
from vipfast.data.read import read
from vipfast.data.readings import Readings
from vipfast.errors import VipfastError, VipfastWarning
from vipfast.host.installation import VERSION

__all__ = [
    "Forecaster",
    "Readings",
    "VipfastError",
    "VipfastWarning",
    "fit",
    "load",
    "plan",
    "read",
]
__version__ = VERSION
