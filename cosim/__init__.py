"""Switching plans that restore a distribution network after a fault, verified in OpenDSS.

The names in `__init__.pyi` are the public interface. Each loads on first use, so that importing the
package waits for no engine and no solver.
"""

import lazy_loader

__version__ = "0.11.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
