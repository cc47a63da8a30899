data: null
target: Demand
drop: []
missing: []
train_rows: 3360  # ten weeks of half hours
horizon: 2
lags: 48
features: 64
epochs: 20
forgetting: 0.999
P0: 1.0
P_inf: 1000.0
gradient_rates: [0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03]
log_every: 200
seed: 0
out: out/adapt_head
