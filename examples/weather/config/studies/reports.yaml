# Real reports and no truth: a fifth of the stations is kept back to judge the analyses.
days: 28
days_per_job: 14
start: 2026-01-31T18:00 # as in weather.yaml
interval: 6h
model: {kind: python, file: emulator.py, data: [emulator.npz]}
climatology: {samples: 60}
observing: {network: table, file: reports.csv, variables: [msl], error: 1hPa, withhold: 0.2}
verification: {burn_in: 3d}
report:
  title: Sea level pressure from real reports
  question: How close are the analyses to stations that they have not seen?
  names: {letkf: LETKF, free: free run}
experiments:
  - name: letkf
    cycle: {scheme: letkf, members: 40, localization_radius: 3500km, weight_stride: 2}
  - name: free
    cycle: {scheme: free, members: 40}
