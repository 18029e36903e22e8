"""Where to observe: the ensemble transform Kalman filter of Majumdar et al. (2002)."""
