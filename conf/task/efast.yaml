# @package _global_
# eFAST: first-order and total indices from Fourier spectra
task: efast
n: 8192
efast:
  harmonics: 4
