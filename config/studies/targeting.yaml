# Majumdar et al. (2002), and the test that they could not make: drop the sondes, and measure the gain.
days: 160 # 150 cases after the burn-in
days_per_job: 20
training_days: 90
seed: 1

interval: 12h
model: {kind: qg_channel, columns: 64, rows: 33}
nature: {spin_up: 60d}
climatology: {samples: 120, spacing: 4d}
observing: {network: rawinsondes, layout: void} # no station east of 10,667 km
cycle: {scheme: hybrid, members: 50, ensemble_weight: 0.9, static: {kind: spectral}, initial_error: 0.1}

forecast: {leads: [12h, 24h, 48h], every: 24h}

targeting:
  observe_at: 24h
  verify_at: 48h
  probe: {x: [11000km, 15500km], y: [1000km, 7000km], step: 500km, per_side: 3, spacing: 250km}

verification:
  burn_in: 10d
  region: {x: 1500km, y: 4000km, radius: 1500km} # downstream, since x wraps at 16,000 km
  methods: [routine, targeted, random, worst, largest_spread, targeted_twice]
  metrics: [region_error]

comparisons:
  - reference_method: routine
  - {reference_method: random, methods: [targeted, largest_spread]}
  - {reference_method: largest_spread, methods: [targeted]}
  - {reference_method: targeted, methods: [targeted_twice]}

report:
  title: Targeted observations
