days: 120
days_per_job: 120
interval: 2d
model: {kind: python, file: truth.py}
forecast_model: {file: ocean.py}
nature: {spin_up: 400d, to_model: coarsen.py}
climatology: {samples: 60, spacing: 10d}
observing: {network: python, file: altimeter.py}
verification: {burn_in: 40d}
report:
  question: How much of the eddies do four tracks of an altimeter give back?
  names: {letkf: LETKF, 4dvar: 4D-Var, free: free run}
experiments:
  - name: letkf
    cycle: {scheme: letkf, members: 20, inflation: 1.1, localization_radius: 250km, initial_error: 1}
  - name: 4dvar
    cycle:
      scheme: 4dvar
      window: 4d
      static: {kind: gaussian, length: 30km, deviation: [2.0e-6, 1.5e-7]}
      max_iterations: 15
      tolerance: 1
      initial_error: 1
  - name: free
    cycle: {scheme: free, members: 20, initial_error: 1}
