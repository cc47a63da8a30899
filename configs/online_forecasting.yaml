data: data/ett/ETTh2.csv
drop: []
missing: []
splits: [2880, 3600, 14400]
lookback: 96
horizons: [1, 24, 48]
features: 64
epochs: 20
gradient_rates: [0.00001, 0.0001, 0.001, 0.01]
seeds: [0, 1, 2]
out: out/online_forecasting
