features: 6
steps: 400
batch: 32
iterations: 200
seed: 0
out: out/meta_learning
