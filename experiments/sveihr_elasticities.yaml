# After Permana (2023): which parameters raise and lower R0 most
model: sveihr
task: r0
