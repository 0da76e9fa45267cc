"""Arithmetic on many paths at once, traced from Python and compiled to SIMD instructions by LLVM."""
