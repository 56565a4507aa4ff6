stages:
  # Checks params.yaml, and writes for each task and stage the settings, data, code and libraries
  # that shape it. The later stages depend on those plans, so each reruns only when something that
  # it uses has changed. It always runs: DVC sees neither the installed code nor the model registry.
  plan:
    cmd: cellgrade stage plan
    always_changed: true
    deps:
      - params.yaml # not under `params`, which would copy it into dvc.lock and slow every stage
      - data/raw
    outs:
      - data/plans:
          persist: true # tells which tasks were real, where data/raw lacks their files

  ingest:
    foreach: ${tasks}
    do:
      cmd: cellgrade stage ingest ${key}
      deps:
        - data/plans/${key}/ingest.json
      outs:
        - data/tests/${key}:
            persist: true # pulled tests outlive a run that cannot read them again

  featurize:
    foreach: ${tasks}
    do:
      cmd: cellgrade stage featurize ${key}
      deps:
        - data/plans/${key}/featurize.json
        - data/tests/${key}
      outs:
        - data/features/${key}.parquet

  train:
    foreach: ${tasks}
    do:
      cmd: cellgrade stage train ${key}
      deps:
        - data/plans/${key}/train.json
        - data/features/${key}.parquet
      outs:
        - data/fits/${key}

  evaluate:
    foreach: ${tasks}
    do:
      cmd: cellgrade stage evaluate ${key}
      deps:
        - data/plans/${key}/evaluate.json
        - data/fits/${key}
      outs:
        - artifacts/${key}:
            persist: true # keeps the stage out of the run cache, so that it sets the champion
        - reports/${key}/predictions.parquet
      metrics:
        - reports/${key}/metrics.json
      plots:
        - reports/${key}/diagnostics.png
        - reports/${key}/risk.csv:
            x: retest_share
            y: wrong_repurpose
        - reports/${key}/calibration.csv:
            x: p_repurpose
            y: observed
        - reports/${key}/importance.csv:
            template: bar_horizontal_sorted
            x: importance_points
            y: feature

  overview:
    cmd: cellgrade stage overview
    always_changed: true
    deps:
      - data/plans/overview.json
      - reports
    outs:
      - overview.html
