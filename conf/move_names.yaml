# The names that birth= and mutation= accept. Each move's settings and defaults are its class's.
birth:
  auto: samsara_torch.moves.AutoBirth
  cell: samsara_torch.moves.CellBirth
  gaussian: samsara_torch.moves.GaussianBirth
  learned: samsara_torch.moves.LearnedBirth
  mitosis: samsara_torch.moves.MitosisBirth
  niw_beta: samsara_torch.moves.NIWBetaBirth
  prior: samsara_torch.moves.PriorBirth
mutation:
  auto: samsara_torch.moves.AutoMutation
  block_jump: samsara_torch.moves.BlockJump
  cell_sweep: samsara_torch.moves.CellSweep
  collapsed_gibbs: samsara_torch.moves.CollapsedGibbs
  differential: samsara_torch.moves.DifferentialEvolution
  discrete: samsara_torch.moves.DiscreteStep
  fisher: samsara_torch.moves.FisherMutation
  galaxy_gibbs: samsara_torch.models.galaxy.Gibbs
  gaussian: samsara_torch.moves.GaussianMutation
  gibbs: samsara_torch.moves.BlockedGibbs
  layer_draw: samsara_torch.moves.LayerDraw
  mitosis: samsara_torch.moves.MitosisMutation
  mode_jump: samsara_torch.moves.ModeJump
  neighbours: samsara_torch.moves.NeighbourStep
  noise_walk: samsara_torch.moves.NoiseWalk
  prior: samsara_torch.moves.PriorMutation
  recount: samsara_torch.moves.Recount
  regroup: samsara_torch.moves.Regroup
  split_merge: samsara_torch.moves.SplitMerge
  sweep: samsara_torch.moves.FisherSweep
  telescope: samsara_torch.moves.Telescope
  value_draw: samsara_torch.moves.ValueDraw
  zeus: samsara_torch.moves.Zeus
