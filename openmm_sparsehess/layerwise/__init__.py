"""The layer-wise engine: exact Hessians by the second-order chain rule, stage by stage."""

from .ani import Ani, AniConfig
from .engine import Engine, LayerwiseHessian
from .tensornet import TensorNet, TensorNetConfig

__all__ = ["Ani", "AniConfig", "Engine", "LayerwiseHessian", "TensorNet", "TensorNetConfig"]
