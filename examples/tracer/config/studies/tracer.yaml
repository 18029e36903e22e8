# Far from the chimney the smoke is thinner than the observations' error, and analyses would go below zero.
days: 20
interval: 3h
model: {kind: python, file: tracer.py}
nature: {spin_up: 5d}
climatology: {samples: 40, spacing: 1d}
observing: {network: regular, stride: 2, error: 0.3}
cycle: {scheme: etkf, members: 20, keep_members: 3h}
verification: {burn_in: 2d}
report:
  question: How well is a tracer analysed that cannot be negative?
