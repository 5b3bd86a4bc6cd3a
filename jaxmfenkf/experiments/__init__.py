"""Ready-made problems, and the experiments that are run on a problem."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, submodules=["presets"])[0]
