# @package _global_
# What an estimator's error costs when four users are served at once, with no limit on their feedback.
name: multi_user
estimators: [ls, nomp, offgrid, learned_prior, oracle]
metrics: [sum_rate, sgcs]
users: 4 # so many consecutive channels are served together
array: {antennas: 64}
pilots: [20, 26, 32, 48]
known_noise: true
trials: 200
