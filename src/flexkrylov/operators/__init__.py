"""Linear operators: what the solvers accept, blur, differences, wavelets, and the dot test."""

from .blur import Blur
from .dottest import dot_test
from .gradient import Gradient
from .protocol import Operator, from_functions
from .wavelet import Wavelet

__all__ = ["Blur", "Gradient", "Operator", "Wavelet", "dot_test", "from_functions"]
