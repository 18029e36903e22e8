days: latest
start: 2025-03-01T00:00
interval: 6h
model: {kind: python, file: haze.py, forcing: incoming/boundary-*.nc}
observing:
  network: table
  file: incoming/reports-*.csv
  operator: observing.py
  variables: [haze, dimming]
  error: {haze: 1.0, dimming: 1.5}
  bias: {by: instrument, anchors: [monitor]}
  withhold: 0.25
cycle: {scheme: letkf, members: 16, localization_radius: 600km, initial: first.nc}
forecast: {leads: [3h, 6h, 9h, 12h, 18h]}
verification: {burn_in: 1d}
train_until: 2025-03-11
update: {after: 3h}
products: {sites.csv: {above: haze=40}}
page: {title: Haze}
