# Majumdar et al. (2002), and the test that they could not make: drop the sondes, and measure the gain.
days: 360 # 350 cases after the burn-in
days_per_job: 20
training_days: 90
seed: 1

interval: 12h
model: {kind: qg_channel, columns: 64, rows: 33}
nature: {spin_up: 60d}
climatology: {samples: 120, spacing: 4d}
observing: {network: rawinsondes, layout: void} # no station east of 10,667 km
cycle: {scheme: hybrid, members: 50, ensemble_weight: 0.9, static: {kind: spectral}, initial_error: 0.1}

forecast: {leads: [12h, 24h, 48h, 72h], every: 24h}

targeting:
  observe_at: 24h
  verify_at: 48h
  probe: {x: [11000km, 15500km], y: [1000km, 7000km], step: 500km, per_side: 3, spacing: 250km}
  localization_radius: 5000km # chosen on seed 11
  assimilate: mean

experiments:
  - name: standard
  - name: two_days
    targeting: {verify_at: 72h}

verification:
  burn_in: 10d
  region: {x: 1500km, y: 4000km, radius: 1500km} # downstream, since x wraps at 16,000 km
  methods:
    [routine, targeted, random, worst, largest_spread, targeted_twice, unlocalized, command_defaults, command_localized]
  metrics: [region_error]

comparisons:
  - reference_method: routine
  - {reference_method: random, methods: [targeted, largest_spread, command_defaults]}
  - {reference_method: largest_spread, methods: [targeted, command_defaults]}
  - {reference_method: targeted, methods: [targeted_twice, unlocalized, command_defaults, command_localized]}

report:
  title: Targeted observations
  question: Do sondes help a forecast most where the ensemble says that they will, and by as much as it says?
  names:
    routine: no sondes
    targeted: the best-ranked probe
    random: a random probe
    worst: the worst-ranked probe
    largest_spread: the largest spread
    targeted_twice: the best two probes
    unlocalized: the best probe without a taper
    command_defaults: the command's defaults
    command_localized: the command with a taper
    standard: one day after the sondes
    two_days: two days after the sondes
