# Fit two_city_sir to your case files: add data.surabaya=FILE data.gresik=FILE
# The files are East Java's daily reports of 2020: `tanggal` is the date, `pos_rawat_total` the confirmed cases in
# care, and `pos_sembuh` those who have recovered. They end before the thesis's initial state is reached, so the run
# starts from their own counts on the first day that both cities report a recovery. Change `initial` with `data.start`.
# With task=simulate, this study shows how the thesis's rates do.
model: two_city_sir
task: fit
data:
  surabaya: {file: null}
  gresik: {file: null}
  time: tanggal
  start: 2020-04-08
  until: 2020-08-01  # Surabaya's later rows are zeros
initial: {S1: N1 - I1 - R1, I1: 51, R1: 25, S2: N2 - I2 - R2, I2: 3, R2: 1}
time: {end: 115}
observe:
  surabaya_in_care: {model: I1, data: surabaya, column: pos_rawat_total}
  surabaya_recovered: {model: R1, data: surabaya, column: pos_sembuh}
  gresik_in_care: {model: I2, data: gresik, column: pos_rawat_total}
  gresik_recovered: {model: R2, data: gresik, column: pos_sembuh}
uncertain:
  alpha1: [0, 1]
  alpha2: [0, 1]
  gamma1: [0, 1e-4]
  gamma2: [0, 1e-4]
  mu12: [0, 1]
  mu22: [0, 1]
