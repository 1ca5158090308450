"""Linear operators: what the solvers accept, blur by FFT, and the dot test."""

from .blur import Blur
from .dottest import dot_test
from .protocol import Operator, from_functions

__all__ = ["Blur", "Operator", "dot_test", "from_functions"]
