defaults:
  - _self_
  - rates: varying
  - birth: auto
  - mutation: auto
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# Set by +experiment=NAME.
model: null   # _target_ names a function that returns a Model; the other keys are its arguments
species: {}   # each is passed to that function under its own name
moves: {}     # moves for one species alone: +birth@moves.NAME.birth=prior
start: null   # per species, a count or a list of individuals; null starts at the smallest counts

seed: 0
chains: auto
device: auto    # CUDA if there is one
dtype: float64
compile: auto   # auto compiles once a run is long enough to repay it
cuda_graphs: true   # on a GPU, replay the steps as graphs
output: null    # the run folder; on the command line, null means runs/EXPERIMENT/DATE_TIME
resume: false
overwrite: false
check: false    # test the model and moves instead of sampling

species_order: rate   # or turn: each species runs for a span of continuous time
span: null            # of a turn; null is 2

data:
  path: null
  columns: null
  delimiter: null
  decimal: null
  encoding: null
  header: null
  skip_rows: null
  dataset: null

run:   # the first limit reached ends the run; null switches one off
  generations: null   # per chain, in total, after warm-up
  max_seconds: 600    # of sampling
  target_ess: 2000    # of every count that varies, once converged
  checkpoint_seconds: 60
  max_count: 300      # a count beyond this and beyond its prior's reach stops the run

warmup:
  min_generations: null   # null is 1,000, or up to 6,000 for signals on few chains
  max_generations: null   # null is 20,000; warm-up ends sooner once the chains are steady
  search: true            # for signals: find and fit the loud ones first

tempering:
  temperatures: 1
  hottest: 0   # the smallest power of the likelihood; 0 reaches the prior and gives the evidence

storage:
  form: auto   # ledger or snapshots; auto takes snapshots for mixtures and Gibbs moves
  thin: 5      # store every so many generations

progress: true
tensorboard: true
report: true   # plots and catalog.csv; summary.json is always written

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: runs/sweep/${now:%Y-%m-%d_%H-%M-%S}
    subdir: .
  job:
    name: samsara_torch
    chdir: false
    config:
      override_dirname:
        exclude_keys:
          [output, resume, overwrite, progress, run.generations, run.max_seconds, run.target_ess]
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
