"""Reading and copying other libraries' torch modules, eager or scripted."""

import contextlib
import copy
import hashlib
import importlib
from types import ModuleType
from typing import Any

import torch
from torch import nn

from ..errors import SparseHessError

_BOOKKEEPING = {"training", "dim_size", "extra_energy"}  # attributes that change when a model runs


def import_library(name: str, extra: str) -> ModuleType:
    """Import a model library, or say which extra of this package installs it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise SparseHessError(
            f"cannot import {name} ({error}); install it with: pip install 'openmm-sparsehess[{extra}]'"
        ) from error


def quiet_warp() -> None:
    """Warp, which runs the kernels of matgl and torchmd-net, would log to standard output."""
    with contextlib.suppress(ImportError, AttributeError):
        import warp

        warp.config.log_level = max(warp.config.log_level, warp.LOG_WARNING)


def class_name(module: Any) -> str:
    """The name of a module's class; for a scripted one, of the class that it was made from."""
    return getattr(module, "original_name", type(module).__name__)


def linears(module: nn.Module) -> list[Any]:
    return [child for child in module.children() if class_name(child) == "Linear"]


def private_copy(model: nn.Module) -> nn.Module:
    """A frozen copy in evaluation mode, without `torch.compile`, which allows no second derivative."""
    memo: dict[int, Any] = {}
    for module in reversed(list(model.modules())):
        for name, value in vars(module).items():
            # What the last call left behind is part of an autograd graph, which cannot be copied.
            if name == "feature_dict":
                memo[id(value)] = {}
            elif isinstance(value, torch.Tensor) and not value.is_leaf:
                memo[id(value)] = value.detach()
        if "_orig_mod" in module._modules:
            memo[id(module)] = copy.deepcopy(module._orig_mod, memo)
    duplicate = copy.deepcopy(model, memo).eval()
    for parameter in duplicate.parameters():
        parameter.detach_()
    return duplicate


def digest(model: nn.Module | None, *settings: object) -> str:
    """A hash of the settings, and of the model's structure, plain attributes and weights."""
    hasher = hashlib.sha256(repr(settings).encode())
    for path, module in model.named_modules() if model is not None else ():
        hasher.update(f"{path} {class_name(module)}".encode())
        for name, value in sorted({**vars(module), **module._buffers, **module._parameters}.items()):
            if name in _BOOKKEEPING:
                continue
            if isinstance(value, torch.Tensor):
                hasher.update(value.detach().cpu().contiguous().numpy().data.tobytes())
            elif isinstance(value, bool | int | float | str):
                hasher.update(f"{name}={value!r}".encode())
    return hasher.hexdigest()
