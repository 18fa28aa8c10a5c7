"""The IOOS compliance checker, for CF 1.11."""

import netCDF4
from compliance_checker.base import BaseCheck
from compliance_checker.cf.cf_1_11 import CF1_11Check
from compliance_checker.suite import CheckSuite

CHECKER = "cf:1.11"


def errors_in(path):
    """What the checker calls errors, and the checks that could not run."""
    suite = CheckSuite()
    suite.checkers = {CHECKER: CF1_11Check}
    with netCDF4.Dataset(path) as dataset:
        results, crashes = suite.run_all(dataset, [CHECKER])[CHECKER]
    failed = [r for r in results if r.weight == BaseCheck.HIGH and r.value[0] < r.value[1]]
    return {message for result in failed for message in result.msgs} | set(crashes)
