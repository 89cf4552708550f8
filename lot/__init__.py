"""Large-scale optimal transport on PyTorch Lightning.

`__init__.pyi` lists the public names. Each loads on first use, so `--help` needs no torch.
"""

import lazy_loader

from lot import moved

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
moved.install()
