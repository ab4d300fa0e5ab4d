"""The layer-wise engine: exact Hessians by the second-order chain rule, stage by stage."""

from .ani import Ani, AniConfig
from .tensornet import TensorNet, TensorNetConfig

__all__ = ["Ani", "AniConfig", "TensorNet", "TensorNetConfig"]
