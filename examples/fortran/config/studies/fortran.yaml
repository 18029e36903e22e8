days: 10
interval: 6h
climatology: {samples: 20, spacing: 5d}
observing: {network: regular, error: 1.0}
cycle: {scheme: letkf, members: 8, inflation: 1.05, localization_radius: 14points}
verification: {burn_in: 3d}
experiments:
  - name: fortran
    model:
      kind: command
      run: ./lorenz96 {input} {output} {seconds} {forcing}
      initial: initial.nc
      time_step: 6h
      geometry: {kind: ring, length: 40points}
      parameters: {forcing: 8}
  - name: twin
    model: {kind: python, file: twin.py}
report:
  question: Does a model in Fortran cycle as its twin in Python does?
