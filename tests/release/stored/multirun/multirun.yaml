hydra: {}
