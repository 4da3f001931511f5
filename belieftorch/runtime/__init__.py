"""Devices, precision, memory and compiling: what code that runs heads in bulk needs.

Names load on first use, so that importing this package does not import torch.
"""

import lazy_loader

# The public names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
