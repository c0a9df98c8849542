"""The PyMC models, and their compilation."""

from ..._libraries import import_quietly

# Before any module here imports PyTensor itself, which would fail without a home to write in.
import_quietly("pymc")
