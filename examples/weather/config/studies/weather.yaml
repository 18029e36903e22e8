# The reanalysis is the truth, and is observed at the radiosonde sites.
days: 28
days_per_job: 14
start: 2026-01-31T18:00 # the emulator is fitted up to here
interval: 6h
model: {kind: python, file: emulator.py, data: [emulator.npz]}
climatology: {samples: 60}
nature: {file: reanalysis.nc}
observing: {network: stations, places: ../speedy/sites.csv, variables: [msl], error: 1hPa}
verification: {region: {lat: [20, 90]}, metrics: [mse, rmse, bias, spread]}
report:
  title: Sea level pressure north of 20°N, against a reanalysis
  question: How closely does a cheap emulator follow real weather, and does an update help its forecasts?
  names: {letkf: LETKF, free: free run, preemptive: preemptive update}
experiments:
  - name: letkf
    cycle: {scheme: letkf, members: 40, localization_radius: 3500km, weight_stride: 2}
    forecast: {leads: [24h, 48h], every: 24h}
    update:
      after: 24h
      rerun: raw
      methods: {preemptive: {local: true, localization_radius: 3500km, weight_stride: 2}}
  - name: free # it soon forgets its start, and then stands for the climatology
    cycle: {scheme: free, members: 40, initial_error: 1}
