_target_: unfolded_sbl.channels.StoredChannels
path: ??? # .npy, .npz, .mat or HDF5
key: null # the variable, if it is not h
axes: null # its order of axes, such as NB, if the shape leaves that open
split: [0.7, 0.1, 0.2] # shares of the users to train, validate and evaluate on; null uses all for each
