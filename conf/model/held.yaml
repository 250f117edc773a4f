# offgrid's estimate of the latest sounding, held.
_target_: unfolded_sbl.baselines.Held
estimator:
  _target_: unfolded_sbl.sbl.UnfoldedSBL
  layers: null
  grid_step:
    _target_: unfolded_sbl.sbl.SignOrNewtonStep
