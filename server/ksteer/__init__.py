"""MRI reconstruction from raw files and arrays.

    images = ksteer.reconstruct("meas.dat")
    image = ksteer.pocs(kspace, mask)

Each name is imported when it is first used, so that importing ksteer itself takes no time.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ksteer.files import Image as Image
    from ksteer.files import reconstruct as reconstruct
    from ksteer_gadgets.algorithms.espirit import estimate_sensitivities as estimate_sensitivities
    from ksteer_gadgets.algorithms.focuss import focuss as focuss
    from ksteer_gadgets.algorithms.grappa import grappa as grappa
    from ksteer_gadgets.algorithms.local_field import lfgp as lfgp
    from ksteer_gadgets.algorithms.operators.cartesian import Cartesian as Cartesian
    from ksteer_gadgets.algorithms.operators.coils import Coils as Coils
    from ksteer_gadgets.algorithms.operators.nufft import Nufft as Nufft
    from ksteer_gadgets.algorithms.operators.rigid import Motion as Motion
    from ksteer_gadgets.algorithms.operators.sense import Sense as Sense
    from ksteer_gadgets.algorithms.pocs import pocs as pocs
    from ksteer_gadgets.algorithms.priors.wavelets import Wavelets as Wavelets
    from ksteer_gadgets.algorithms.sense import sense as sense
    from ksteer_gadgets.algorithms.solvers.conjugate_gradients import (
        conjugate_gradients as conjugate_gradients,
    )
    from ksteer_gadgets.algorithms.solvers.descent import Descent as Descent
    from ksteer_gadgets.algorithms.stcr import stcr as stcr
    from ksteer_gadgets.errors import KsteerError as KsteerError

_ALGORITHMS = {
    "pocs": "pocs",
    "focuss": "focuss",
    "stcr": "stcr",
    "lfgp": "local_field",
    "grappa": "grappa",
    "sense": "sense",
    "estimate_sensitivities": "espirit",
    "Cartesian": "operators.cartesian",
    "Nufft": "operators.nufft",
    "Motion": "operators.rigid",
    "Coils": "operators.coils",
    "Sense": "operators.sense",
    "Wavelets": "priors.wavelets",
    "conjugate_gradients": "solvers.conjugate_gradients",
    "Descent": "solvers.descent",
}
_MODULES = {
    "reconstruct": "ksteer.files",
    "Image": "ksteer.files",
    "KsteerError": "ksteer_gadgets.errors",
} | {name: f"ksteer_gadgets.algorithms.{module}" for name, module in _ALGORITHMS.items()}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("ksteer")
    if name not in _MODULES:
        raise AttributeError(f"module 'ksteer' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
