"""Look through a raw record for values that may be wrong, and that could change an extreme.

1. `survey` lays the record out as one series for each cell, sums each up by month, and finds each
   cell's neighbours.
2. `stretches` finds what is wrong for weeks or years: a stuck or dead gauge, or other units.
3. `outliers` finds single values: spikes, days far from the neighbours', totals of several days.
4. `suspects` runs those checks, and makes the table.

No check has a limit in any units. Each judges a value by how the same series
usually behaves, and by how closely its neighbours usually follow it.
"""
