"""The numbers by which kernels and their callers name things."""

# How the parameters follow the covariates.
STATIONARY, LOCATION, LOCATION_SCALE, PROPORTIONAL = range(4)

NO_PRIOR, GEOPHYSICAL_PRIOR, NORMAL_PRIOR = range(3)

# Places in the parameter vector. Location slopes come first, then any scale slopes.
MU, LOG_SIGMA, XI, SLOPES = range(4)

# Functions of the parameters that can be given an interval: see targets.py.
PARAMETER, SIGMA, LEVEL, VARIATE, SUPPORT, LOG_RATIO, CHANGE = range(7)

MAX_COVARIATES = 10
# Covariates are collinear if their correlation matrix has an eigenvalue below this.
COLLINEAR = 1e-10
