days: 300
days_per_job: 300
interval: 6h
model: {kind: lorenz96}
observing: {network: regular, error: 1.0}
verification: {burn_in: 50d}
experiments:
  - {name: denkf, cycle: {scheme: denkf, members: 40, inflation: 1.01}}
  - {name: enkf, cycle: {scheme: enkf, members: 40, inflation: 1.06}}
report:
  question: Is the deterministic EnKF better than the stochastic one?
