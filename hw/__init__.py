"""Samples in, samples out: one backend interface, an emulator and real radios.

``__init__.pyi`` lists the public interface. Every module below is internal.
"""

import lazy_loader

# Names load on first use, so that the command starts quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
