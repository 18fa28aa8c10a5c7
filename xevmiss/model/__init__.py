"""From a block table to a fit. The files follow the paper of Simpson and Northrop (2026).

| In the paper                                        | Here                                |
|-----------------------------------------------------|-------------------------------------|
| The GEV distribution G and its levels (section 2)   | gev.py                              |
| G^(n_i/n) and its likelihood (section 3.3)          | likelihood.py, which is the core    |
| n_i / n, and the rival methods (section 4.2)        | gaps.py                             |
| Maximum likelihood                                  | optimise.py                         |

A fit starts in fit.py. There observations.py restates the blocks as events and bounds, and
fit_cells.py loops over the cells: it loads each (sample.py) into a workspace (workspace.py) and
maximises its likelihood. Covariates, L-moments and pooling go beyond the paper.
"""
