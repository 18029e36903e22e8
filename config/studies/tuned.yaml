# Every method with its own best settings, each chosen on the training days alone.
days: 300
days_per_job: 300
training_days: 300
seed: 1

interval: 6h
model: {kind: lorenz96, size: 40}
observing: {network: regular, error: 1.0}
verification: {burn_in: 30d, metrics: [mean_rmse, spread]}

experiments:
  - name: letkf
    cycle: {scheme: letkf, members: 8}
    tune:
      trials: 20
      ranges:
        cycle.inflation: [1.0, 1.3]
        cycle.localization_radius: [2points, 30points]

  - name: hybrid
    cycle: {scheme: hybrid, members: 8, localization_radius: 14points, static: {kind: climatological}}
    tune:
      trials: 20
      ranges:
        cycle.inflation: [1.0, 1.3]
        cycle.ensemble_weight: [0, 1]
        cycle.static.scale: [0.001, 0.1]

  - name: 3dvar
    cycle: {scheme: 3dvar, static: {kind: climatological}}
    tune:
      trials: 8
      ranges:
        cycle.static.scale: [0.001, 1]

report:
  title: Tuned methods
  question: Which method is best when each is tuned?
  names: {letkf: LETKF, 3dvar: 3D-Var}
