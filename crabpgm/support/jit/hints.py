"""Hints that a kernel gives to LLVM, by calling them as its first statement."""

from typing import Any

from numba import types

from crabpgm.support.jit.intrinsics import llvm_intrinsic


@llvm_intrinsic(types.none, optimise_for_size=True)
def optimise_for_size(builder: Any) -> None:
    """Tell LLVM not to unroll or vectorise the loops of the kernel that calls this.

    That shortens compiling, and costs no speed where loops are short, strided or full of branches.
    """
