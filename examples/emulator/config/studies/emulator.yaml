days: 60
days_per_job: 60
interval: 12h
model: {kind: lorenz96_two_scale}
forecast_model: {kind: python, file: emulator.py}
climatology: {of: model} # an emulator's own free run may drift
observing: {network: regular, error: 0.5}
verification: {burn_in: 10d}
report:
  question: How well does a cycle with a learned model follow the physical truth?
experiments:
  - name: emulator
    cycle: {scheme: etkf, members: 24, inflation: 1.2}
  - name: emulator_4dvar
    cycle: {scheme: 4dvar, window: 24h, static: {kind: climatological, scale: 0.01}, tolerance: 0.1}
  - name: physics # the slow equations, with a constant for all that the fast variables do
    forecast_model: {kind: lorenz96, size: 18, forcing: estimated}
    cycle: {scheme: etkf, members: 24, inflation: 1.2}
