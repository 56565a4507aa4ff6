# What `dvc repro` builds. Every name is checked; docs/pipeline.md has them all, with their defaults.
format_version: 1

train: # a task's own `train` block overrides this
  threshold: 0.8 # the SOH from which a cell is worth repurposing

tasks:
  pulse-nmc-2.1ah:
    source: { name: pulsebat, chemistry: NMC, nominal_ah: 2.1 }
    <<: &pulse { features: pulse, published: random-forest }
    train: { inner_folds: 10 } # twelve cells cannot spare a quarter: leave one out
  pulse-lmo-10ah:
    source: { name: pulsebat, chemistry: LMO, nominal_ah: 10 }
    <<: *pulse
  pulse-lmo-25ah:
    source: { name: pulsebat, chemistry: LMO, nominal_ah: 25 }
    <<: *pulse
  pulse-lmo-26ah:
    source: { name: pulsebat, chemistry: LMO, nominal_ah: 26 }
    <<: *pulse
  pulse-nmc-21ah:
    source: { name: pulsebat, chemistry: NMC, nominal_ah: 21 }
    <<: *pulse
  pulse-lfp-35ah:
    source: { name: pulsebat, chemistry: LFP, nominal_ah: 35 }
    <<: *pulse
  pulse-lfp-20ah:
    source: { name: pulsebat, chemistry: LFP, nominal_ah: 20 }
    <<: *pulse

  # A second step helps little on NMC 21 Ah and LFP 20 Ah, so they have no such task.
  two-step-nmc-2.1ah:
    source: { name: pulsebat, chemistry: NMC, nominal_ah: 2.1 }
    <<: &two-step
      features: two-step
      train:
        most_rows: 1800
        inner_folds: 3
        learners: [gaussian-process, gaussian-process-mixed, neural]
  two-step-lmo-10ah:
    source: { name: pulsebat, chemistry: LMO, nominal_ah: 10 }
    <<: *two-step
  two-step-lmo-25ah:
    source: { name: pulsebat, chemistry: LMO, nominal_ah: 25 }
    <<: *two-step
  two-step-lmo-26ah:
    source: { name: pulsebat, chemistry: LMO, nominal_ah: 26 }
    <<: *two-step
  two-step-lfp-35ah:
    source: { name: pulsebat, chemistry: LFP, nominal_ah: 35 }
    <<: *two-step

  notebook:
    source: salinas # for your own cycler files: source notebook, with features cycle
    features: cycle-summary
    target: future_soh
    published: xgboost-classifier
    train:
      threshold: 0.6
      folds: 10
      repeats: 3
      inner_folds: 8
      trials: 20
      learners: [gaussian-process, ridge, lightgbm]
      with_hazards: true # most of these cells show a safety sign
  sdu-survival:
    source: { name: sdu, horizon: 149 }
    <<: &cycle { features: cycle, target: future_soh, published: xgboost-classifier }
    train:
      <<: &survival
        threshold: 0.6
        objective: verdict
        folds: 10
        repeats: 3
        learners: [gaussian-process, ridge, extra-trees, logistic-classifier, extra-trees-classifier]
  sdu-survival-99:
    source: { name: sdu, horizon: 99 }
    <<: *cycle
    train: { <<: *survival }
  sdu-survival-199:
    source: { name: sdu, horizon: 199 }
    <<: *cycle
    train: { <<: *survival }
  sdu-life:
    source: { name: sdu, life_level: 0.6, horizon: 149 }
    features: cycle
    target: life
    train:
      threshold: 0.6
      folds: 10
      repeats: 3
      learners: [gaussian-process, gaussian-process-whitened]
  sdu-partial-ic:
    source: sdu
    features: { name: partial-ic, upper_v: 3.8, lower_v: 3.55 }
    train:
      <<: &few-cells { learners: [gaussian-process, gaussian-process-mixed, ridge, extra-trees] }

  rpt-uconn:
    source: uconn
    features: rpt-pulse
    published: random-forest
    train: { inner_folds: 3, learners: [neural, lightgbm, lightgbm-classifier] }
  eis-stanford:
    source: stanford-eis
    features: eis
    train: { <<: *few-cells, folds: 6, inner_folds: 5 } # six cells: leave one out
  eis-warwick:
    source: warwick # at 25 °C alone; a study grades the same cells at 15 and 35 °C
    features: eis
    train: { <<: *few-cells }
  rpt-stanford:
    source: stanford-rpt
    features: capacity-pulse
    train: { <<: *few-cells, folds: 6 }
  pack-nasa:
    source: nasa
    features: load-step
    train: { <<: *few-cells }

  relaxation-nca:
    source: { name: zhu, chemistry: NCA }
    features: relaxation
    published: xgboost
    train:
      <<: &many-rows { most_rows: 6000, learners: [gaussian-process, neural, extra-trees] }
  relaxation-ncm:
    source: { name: zhu, chemistry: NCM }
    features: relaxation
    published: xgboost
    train: { <<: *many-rows }
  relaxation-blend:
    source: { name: zhu, chemistry: blend }
    features: { name: relaxation, interval_s: 30, duration_s: 1770 }
    published: xgboost
    train: { <<: *many-rows }
