# The settings, with their defaults and meanings, are in samsara_torch/settings.py.
defaults:
  - samsara_torch_settings
  - _self_
  - rates: auto
  - birth: auto
  - mutation: auto
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${samsara_torch.new_folder:runs/sweep/${now:%Y-%m-%d_%H-%M-%S}}
    subdir: .
  job:
    name: samsara_torch
    chdir: false
    config:
      override_dirname:
        exclude_keys:
          [output, resume, overwrite, progress, pool, run.generations, run.max_seconds,
           run.total_seconds, run.target_ess, limits.megabytes, limits.rows, limits.columns,
           limits.chains]
  help:
    app_name: samsara_torch
    template: |
      Sample a posterior in which the number of things is unknown.

        python -m samsara_torch +experiment=gmm
        python -m samsara_torch +experiment=gmm data.path=points.csv birth=niw_beta seed=1
        python -m samsara_torch +experiment=analytic 'mutation=[gaussian,mitosis]'
        python -m samsara_torch +experiment=analytic birth=mitosis birth.mitosis.strength=0.3
        python -m samsara_torch report RUN_FOLDER

      == Choices (GROUP=CHOICE; an experiment is +experiment=CHOICE) ==

      $APP_CONFIG_GROUPS
      == Settings (KEY=VALUE) ==

      $CONFIG
      Hydra's own flags, such as --multirun and --config-dir: --hydra-help
