"""The allocation methods, by name."""

from hpcmf.allocation.method import Method
from hpcmf.allocation.methods.acv import ACV_IS
from hpcmf.allocation.methods.gruber import GRUBER
from hpcmf.allocation.methods.mc import MC
from hpcmf.allocation.methods.mfmc import MFMC
from hpcmf.allocation.methods.mlblue import MLBLUE
from hpcmf.allocation.methods.mlmc import MLMC

METHODS: dict[str, Method] = {method.name: method for method in (MLBLUE, ACV_IS, MFMC, GRUBER, MLMC, MC)}
