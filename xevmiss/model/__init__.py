"""From a block table to a fit: what is fitted, the likelihood and the solver."""
