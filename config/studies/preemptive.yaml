# Etherton (2007): is a forecast updated from fresh observations nearly as good as a new run?
days: 300
days_per_job: 151
training_days: 301 # 300 forecasts of 48 h, for the model error and for what is learned
seed: 1

interval: 24h
model: {kind: barotropic, points: 32, relax_to: strips}
forecast_model: {relax_to: first_column}
climatology: {of: model}
observing: {network: staggered, per_side: 6, error: 1.4e-7}

cycle:
  scheme: etkf_hybrid
  members: 64
  ensemble_weight: 0.5
  static: &isotropic {kind: isotropic, length: 500km}

forecast:
  leads: [24h, 48h]

# The slow route: a new analysis, then a new run.
# Q is pooled along x. The methods named `unpooled` estimate it as the paper does: see docs/preemptive.md.
analysis:
  leads: [0h, 24h]
  methods:
    hybrid: {ensemble_weight: 0.5, static: *isotropic}
    hybrid_mos: {ensemble_weight: 0.5, static: *isotropic, mos: true}
    hybrid_localized: {ensemble_weight: 0.5, static: *isotropic, localization_radius: 1000km}
    enkf: {}
    enkf_localized: {localization_radius: 1000km}
    enkf_localized_q: {localization_radius: 1000km, model_error: zonal}
    enkf_localized_q_unpooled: {localization_radius: 1000km, model_error: true}

# The fast route: yesterday's 48 h forecast, moved by today's observations.
update:
  after: 24h
  methods:
    preemptive: {}
    preemptive_localized: {localization_radius: 1000km, target_radius: 1400km}
    preemptive_localized_q: {localization_radius: 1000km, target_radius: 1400km, model_error: zonal}
    preemptive_localized_q_unpooled: {localization_radius: 1000km, target_radius: 1400km, model_error: true}
  learned:
    no_update_mos: {terms: 0}
    preemptive_learned: {terms: 3}

verification:
  burn_in: 5d
  methods:
    - no_update
    - no_update_ensemble
    - no_update_mos
    - hybrid
    - hybrid_mos
    - hybrid_localized
    - enkf
    - enkf_localized
    - enkf_localized_q
    - enkf_localized_q_unpooled
    - preemptive
    - preemptive_localized
    - preemptive_localized_q
    - preemptive_localized_q_unpooled
    - preemptive_learned

comparisons:
  - reference_method: no_update
  - reference_method: hybrid
  - {reference_method: preemptive_localized, methods: [preemptive_localized_q, preemptive_localized_q_unpooled]}
  - {reference_method: no_update_mos, methods: [preemptive_learned]}
  - {reference_method: hybrid_mos, methods: [preemptive_learned]}
  - {reference_method: enkf_localized, methods: [enkf_localized_q, enkf_localized_q_unpooled]}

report:
  title: Preemptive forecasts
  source: Etherton (2007), Table 1
  published:
    - {method: no_update, metric: mse, lead: 24h, value: 8.718e-10}
    - {method: hybrid, metric: mse, lead: 24h, value: 5.071e-10}
    - {method: hybrid_localized, metric: mse, lead: 24h, value: 5.045e-10}
    - {method: enkf, metric: mse, lead: 24h, value: 7.734e-10}
    - {method: enkf_localized, metric: mse, lead: 24h, value: 5.307e-10}
    - {method: enkf_localized_q, metric: mse, lead: 24h, value: 4.569e-10}
    - {method: preemptive, metric: mse, lead: 24h, value: 9.136e-10}
    - {method: preemptive_localized, metric: mse, lead: 24h, value: 7.343e-10}
    - {method: preemptive_localized_q, metric: mse, lead: 24h, value: 5.906e-10}
