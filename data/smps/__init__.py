"""Two-stage problems in SMPS: a core file in MPS, a time file and a stochastics file."""

from epistock.data.smps.files import find_triple, is_smps
from epistock.data.smps.reading import read_smps
from epistock.data.smps.writing import write_smps

__all__ = ["find_triple", "is_smps", "read_smps", "write_smps"]
