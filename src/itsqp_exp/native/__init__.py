"""What turns Python into machine code: records for Numba, CasADi graphs for LLVM, and their cache."""
