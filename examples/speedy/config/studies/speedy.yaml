# A twin experiment: one run of SPEEDY is the truth, and is sounded every 6 h at the real radiosonde sites.
days: 30
days_per_job: 10
start: 2026-01-01T00:00
seed: 1
report:
  title: SPEEDY with the world's radiosondes
  question: In a global model, how much of a rerun's gain does an update have, and how fast?
  names: {letkf: LETKF, free: free run, preemptive: preemptive update}

interval: 6h
model: {kind: python, file: speedy.py}
nature: {spin_up: 90d}
climatology: {samples: 24, spacing: 2d}
observing:
  network: stations
  places: sites.csv
  error: {u: 1m/s, v: 1m/s, t: 1K, q: 1g/kg, ps: 1hPa}
verification: {burn_in: 10d, metrics: [mse, rmse, bias, spread]}

experiments:
  - name: letkf
    cycle:
      scheme: letkf
      members: 20
      initial_error: 1 # the first members know nothing of the truth
      localization_radius: 2250km
      vertical_radius: 0.6
      vertical_scale: log
      relax_to_spread: 0.9
      weight_stride: 2
    forecast: {leads: [24h, 48h], every: 24h, first_day: 16}
    update:
      after: 24h
      rerun: raw
      methods:
        preemptive:
          local: true
          weight_stride: 2
          localization_radius: 3000km
          vertical_radius: 1.2
          vertical_scale: log
    impact: {lead: 24h, localization_radius: 2250km, vertical_radius: 0.6, vertical_scale: log}
  - name: free
    cycle: {scheme: free, members: 20, initial_error: 1}
