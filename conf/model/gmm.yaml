# A mixture of Gaussians that is fitted to training channels.
_target_: unfolded_sbl.baselines.GMM
