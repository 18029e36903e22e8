# Three variables on two grids, with land. A fifth of the stations is kept back to judge the analyses.
days: 30
start: 2025-12-01T00:00
interval: 6h
model: {kind: python, file: coupled.py}
observing:
  network: stations
  places: stations.csv
  error: {pressure: 1hPa, humidity: 0.2g/kg, sst: 0.3}
  withhold: 0.2
cycle:
  scheme: letkf
  members: 20
  localization_radius: 6000km
  between_variables: {humidity: {sst: 0}}
  inflation: 1.02
verification: {burn_in: 10d}
report:
  question: How close are the analyses of a coupled model to stations that they have not seen?
