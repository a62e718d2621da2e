# Wulansari et al. (2015): an infection spreads among travellers on two routes
model: models/wulansari.yaml
task: simulate
scenarios:
  frequent changes of route: {}
  rare changes of route:
    params: {b1: 0.0002, b2: 0.0004}
