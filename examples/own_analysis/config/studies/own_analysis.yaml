days: 100
interval: 6h
model: {kind: lorenz96}
observing: {network: regular, error: 1.0}
cycle: {scheme: python, file: analysis.py, members: 10, inflation: 1.05, localization_radius: 20points}
verification: {burn_in: 20d}
report:
  question: Does a filter in one file keep track of the truth?
