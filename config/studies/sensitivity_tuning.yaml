# The size of B for the study `sensitivity`, on another nature run: for the control, and for the iterated cycle.
# The last three experiments ask whether iterating pays on sparser networks, or without model error.
days: 70
days_per_job: 75
training_days: 60
seed: 2

interval: 6h
model: {kind: qg_channel, columns: 64, rows: 33}
forecast_model: {jet_speed: 57, eddy_viscosity: 4.0, relaxation_time: 22d, simplified_adjoint: true}
nature: {spin_up: 60d}
climatology: {samples: 120, spacing: 4d}
observing: {network: rawinsondes, layout: moderate}
cycle: {scheme: 3dvar, static: {kind: spectral}, initial_error: 0.1}

forecast: {leads: [3d], every: 24h}
sensitivity: {leads: [24h]}
verification: {burn_in: 10d, methods: [control, iterated], metrics: [energy]}

experiments:
  - name: scale{scale}
    sweep:
      cycle.static.scale: [0.125, 0.25, 0.5, 1, 2]
  - name: low
    observing: {layout: low}
  - name: void
    observing: {layout: void}
  - name: perfect_model
    forecast_model: {jet_speed: 60, eddy_viscosity: 5.0, relaxation_time: 20d}

comparisons:
  - reference_method: control
