days: 100
interval: 6h
model: {kind: lorenz96}
observing: {network: regular, error: 1.0}
cycle: {scheme: letkf, members: 10, inflation: 1.05, localization_radius: 14points}
forecast: {leads: [24h, 48h]}
half_life_days: 1.5
verification: {burn_in: 10d}
report:
  question: Does the forecast beat persistence?
