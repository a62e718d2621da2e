"""From a program's scalar graph to LLVM code."""
