"""Secret key rates of quantum repeater chains: sampled, solved exactly, learned and differentiated.

Names load on first use, so that importing the package, and a command's --help, wait for no JAX.
"""

import lazy_loader

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
