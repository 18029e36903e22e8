days: 100
interval: 6h
model: {kind: lorenz96}
observing: {network: python, file: radiances.py, error: 0.5}
verification: {burn_in: 20d}
experiments:
  - {name: etkf, cycle: {scheme: etkf, members: 40, inflation: 1.04}}
  - {name: letkf, cycle: {scheme: letkf, members: 12, inflation: 1.05, localization_radius: 14points}}
report:
  question: How well do the filters do with nonlinear observations?
