# The truth's forcing is 8, and the members start from 6.
days: 150
interval: 6h
model: {kind: lorenz96, forcing: 8}
observing: {network: regular, error: 1.0}
cycle:
  scheme: letkf
  members: 20
  localization_radius: 20points
  inflation: 1.02
  estimate: {forcing: {mean: 6, spread: 1}}
verification: {burn_in: 75d}
report:
  question: Can the filter find the model's forcing?
