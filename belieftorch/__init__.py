"""Belief-function (Dempster-Shafer) classification as batched PyTorch tensors.

Names load on first use, so that the command line can answer ``--help`` without importing torch,
and a program that uses only the heads never imports scikit-learn.
"""

import lazy_loader

__version__ = "0.2.0"

# The public names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
