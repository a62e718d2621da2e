"""The CPU back end: a program traced to a scalar graph and emitted as LLVM vector code, a draw in each lane."""
