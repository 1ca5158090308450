"""Linear operators: blur, differences, wavelets, functions, their algebra, and the dot test."""

from .algebra import from_functions, hstack, vstack
from .blur import Blur
from .dottest import dot_test
from .gradient import Gradient
from .protocol import Operator
from .wavelet import Wavelet

__all__ = [
    "Blur",
    "Gradient",
    "Operator",
    "Wavelet",
    "dot_test",
    "from_functions",
    "hstack",
    "vstack",
]
