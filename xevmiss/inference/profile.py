"""Profile-likelihood intervals.

Let l be the log-likelihood, and g a target such as a return level. The interval holds every value
that g takes while l stays above the cut:

    limits = min and max of g(theta), over l(theta) >= cut
    cut = max l - q / 2

Here q is the quantile of chi-squared with one degree of freedom at the interval's confidence. This
is the usual profile interval. But put so, it needs no change of parameters, and one search serves
every target.

At a limit, l equals the cut and the gradients of l and g are parallel. Newton's method on these
Lagrange conditions finds nearly all limits in a few steps from the delta method's. A barrier
method, which never leaves the region above the cut, finds the rest.

Two cases need more care. A return period or a probability ratio is infinite for parameters that
make the value impossible. And the likelihood rises again towards the corner at xi = -1, so a limit
may lie there.
"""

import math

import numpy as np

from xevmiss.core.jit import compiled, entry_point, inlined
from xevmiss.inference.fitted_cells import Targets, is_answerable, resume, set_climates
from xevmiss.model.likelihood import evaluate_likelihood
from xevmiss.model.optimise import (
    ROUGH_TOLERANCE,
    apply_barrier,
    bilinear,
    dot,
    factorise,
    has_diverged,
    invert_information,
    maximise,
    safe_step_length,
    shape_margin,
    solve,
)
from xevmiss.model.sample import Samples, restore_parameters, set_target, target_in_data_units
from xevmiss.model.targets import evaluate_target
from xevmiss.model.workspace import (
    EXPOSURE,
    EXTREME,
    GUMBEL_VARIATE,
    LOG_RATIO,
    LOG_SIGMA,
    MU,
    N_GEV_PARAMETERS,
    PARAMETER,
    SUPPORT,
    WEIGHT,
    XI,
    Cell,
    Workspace,
    copy_point,
    copy_vector,
    has_fixed_shape,
    n_covariates,
    n_parameters,
)

# How far saved estimates may lie from the maximum of their likelihood, in standard errors.
ROUNDING_TOLERANCE = 0.2
# A log-likelihood that is this close to the cut counts as on it.
CUT_TOLERANCE = 1e-4
# Newton's method ends with a step whose squared length, in standard errors, is below this. That
# shortcut is not taken at an extreme shape, where the likelihood bends too sharply.
LAST_STEP = 2e-4


@entry_point
def profile_cells(
    work: Workspace,
    samples: Samples,
    estimates: np.ndarray,
    targets: Targets,
    drops: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> int:
    """Set each target's limits. Its cut lies `drops[t]` below the maximum of the log-likelihood.

    Returns the number of cells that get no limits because their estimates do not fit their blocks.
    """
    cell, terms = work.cells[0], work.terms
    n_altered = 0
    for index in range(len(lower)):
        if not resume(cell, terms, samples, estimates, index):
            continue
        invert_information(cell)
        if not _is_at_optimum(cell, samples.at[index], estimates[index]):
            n_altered += 1
            continue
        set_climates(cell, targets, index)
        has_corner = False
        for t in range(len(targets.kinds)):
            set_target(cell, targets.kinds[t], targets.arguments[index, t])
            if t == 0 or drops[t] != drops[t - 1]:
                cell.search.cut = cell.optimum.value - drops[t]
                has_corner = _start_at_shortest_tail(cell, terms)
            if is_answerable(cell):
                lower[index, t] = target_in_data_units(
                    cell, _find_limit(cell, terms, -1.0, has_corner)
                )
                upper[index, t] = target_in_data_units(
                    cell, _find_limit(cell, terms, 1.0, has_corner)
                )
    return n_altered


@inlined
def _is_at_optimum(cell: Cell, at: np.ndarray, estimates: np.ndarray) -> bool:
    """Whether the saved estimates lie at the maximum, as they do unless the fit was altered."""
    restore_parameters(cell, at, estimates)
    is_near = True
    for j in range(n_parameters(cell)):
        distance = cell.current.theta[j] - cell.optimum.theta[j]
        is_near &= distance**2 <= ROUNDING_TOLERANCE**2 * cell.covariance[j, j] + 1e-10
    copy_vector(cell.optimum.theta, cell.current.theta, n_parameters(cell))
    return is_near


@compiled
def _find_limit(cell: Cell, terms: np.ndarray, direction: float, has_corner: bool) -> float:
    """The upper (+1) or lower (-1) limit of any target.

    `has_corner` says that the best fit at xi = -1 is above the cut, so that it must be tried too.
    """
    estimate = evaluate_target(cell, cell.optimum.theta)
    can_be_infinite = cell.search.kind == GUMBEL_VARIATE or cell.search.kind == LOG_RATIO
    is_shape = cell.search.kind == PARAMETER and cell.search.argument == XI
    if estimate == direction * math.inf or (is_shape and has_fixed_shape(cell)):
        return estimate
    if can_be_infinite and _is_unbounded(cell, terms, direction):
        return direction * math.inf
    if math.isfinite(estimate):
        found = _regular_limit(cell, terms, direction)
    else:
        found = _limit_from_inside_support(cell, terms, direction, estimate)
    if has_corner and _start_at_shortest_tail(cell, terms):
        cell.search.direction = direction
        other = evaluate_target(cell, cell.current.theta)
        if math.isfinite(other):
            other = _barrier_limit(cell, terms)
        if other * direction > found * direction:
            found = other
    return found


# The search for one limit


@compiled
def _regular_limit(cell: Cell, terms: np.ndarray, direction: float) -> float:
    """The upper (+1) or lower (-1) limit of a target that is finite at the best point.

    The parameters that attain it are left in `cell.current`.
    """
    cell.search.direction = direction
    if _start_at_delta_limit(cell, terms) and _solve_lagrange(cell, terms):
        return cell.target.value
    copy_vector(cell.optimum.theta, cell.current.theta, n_parameters(cell))
    return _barrier_limit(cell, terms)


@inlined
def _start_at_delta_limit(cell: Cell, terms: np.ndarray) -> bool:
    """Step from the best point towards the limit that a quadratic log-likelihood would have."""
    evaluate_target(cell, cell.optimum.theta)
    gradient = cell.target.gradient
    drop = cell.optimum.value - cell.search.cut
    reach = math.sqrt(
        2.0 * drop / bilinear(gradient, cell.covariance, gradient, n_parameters(cell))
    )
    for j in range(n_parameters(cell)):
        cell.scratch.step[j] = (
            cell.search.direction * reach * dot(cell.covariance[j], gradient, n_parameters(cell))
        )
    copy_point(cell.optimum, cell.current, n_parameters(cell))
    return _advance(cell, terms)


@compiled
def _advance(cell: Cell, terms: np.ndarray) -> bool:
    """Take as much of the step as keeps the log-likelihood near the cut or above it."""
    floor = cell.search.cut - 0.75 * (cell.optimum.value - cell.search.cut)
    length = safe_step_length(cell, cell.current.theta, cell.scratch.step)
    for _ in range(8):
        for j in range(n_parameters(cell)):
            cell.trial.theta[j] = cell.current.theta[j] + length * cell.scratch.step[j]
        if evaluate_likelihood(cell, terms, cell.trial) and cell.trial.value > floor:
            copy_point(cell.trial, cell.current, n_parameters(cell))
            return True
        length *= 0.6
    return False


@compiled
def _solve_lagrange(cell: Cell, terms: np.ndarray) -> bool:
    """Find the point on the cut where the gradients of the likelihood and the target are opposed.

    On success the limit is left in `cell.target.value`.
    """
    point, target = cell.current, cell.target
    size = n_parameters(cell)
    for _ in range(25):
        if not math.isfinite(evaluate_target(cell, point.theta)):
            return False
        variance = bilinear(target.gradient, cell.covariance, target.gradient, size)
        multiplier = -bilinear(point.gradient, cell.covariance, target.gradient, size) / variance
        for j in range(size):
            for k in range(j + 1):
                # The last term does not change the step. It makes the matrix positive definite
                # across the cut, so that only the curvature along the cut is tested.
                cell.scratch.factor[j, k] = (
                    -point.hessian[j, k]
                    - multiplier * target.hessian[j, k]
                    + 1e3 * target.gradient[j] * target.gradient[k] / variance
                )
        is_concave = factorise(cell.scratch.factor, size)
        solve(cell.scratch.factor, point.gradient, cell.scratch.step, size)
        solve(cell.scratch.factor, target.gradient, cell.scratch.other_step, size)
        rate = dot(point.gradient, cell.scratch.other_step, size)
        if not rate * cell.search.direction < 0.0:
            return False
        gain = dot(point.gradient, cell.scratch.step, size)
        share = (cell.search.cut - point.value - gain) / rate
        gain -= rate * rate / dot(target.gradient, cell.scratch.other_step, size)
        for j in range(size):
            cell.scratch.step[j] += share * cell.scratch.other_step[j]
        step = cell.scratch.step
        curve = bilinear(step, point.hessian, step, size)
        miss = abs(point.value - cell.search.cut)
        is_near = miss < 1e-3 and max(gain, abs(curve)) < LAST_STEP and abs(point.theta[XI]) < 0.8
        if is_near or (miss < 1e-6 and gain < 1e-8):
            # With the Lagrangian's curvature, this last step is good to third order.
            bend = bilinear(step, target.hessian, step, size) + curve / multiplier
            target.value += dot(target.gradient, step, size) + 0.5 * bend
            return is_concave
        if not _advance(cell, terms):
            return False
    return False


@compiled
def _barrier_limit(cell: Cell, terms: np.ndarray) -> float:
    """The limit that a barrier method reaches from `cell.current.theta`, a point above the cut.

    Each stage weights the target more heavily against the barrier, and so ends nearer to the cut.
    """
    point, gradient = cell.current, cell.target.gradient
    cell.search.centre = evaluate_target(cell, point.theta)
    cell.search.spread = math.sqrt(
        bilinear(gradient, cell.covariance, gradient, n_parameters(cell))
    )
    if cell.search.spread == 0.0:
        return cell.search.centre
    for stage in range(12):
        sharpness = 2.0 * 5.0**stage
        if evaluate_likelihood(cell, terms, point) and apply_barrier(cell, point, sharpness):
            maximise(cell, terms, ROUGH_TOLERANCE, sharpness)
        if has_diverged(point.theta) or not evaluate_likelihood(cell, terms, point):
            break
        if point.value - cell.search.cut < 0.01 * CUT_TOLERANCE:
            break
        copy_vector(point.theta, cell.scratch.saved_theta, n_parameters(cell))
        if stage > 0 and shape_margin(cell, point.theta) > 0.05 and _solve_lagrange(cell, terms):
            return cell.target.value
        copy_vector(cell.scratch.saved_theta, point.theta, n_parameters(cell))
    # In a very heavy tail the lower end point meets the smallest value, to within rounding, and
    # the barrier stalls short of the limit. So there we trust only the Lagrange conditions.
    is_on_cut = (
        evaluate_likelihood(cell, terms, point) and point.value - cell.search.cut < CUT_TOLERANCE
    )
    if is_on_cut and point.theta[XI] < 1.0:
        return evaluate_target(cell, point.theta)
    return cell.search.direction * math.inf


@compiled
def _start_at_shortest_tail(cell: Cell, terms: np.ndarray) -> bool:
    """Go to the best fit with xi just above -1, and say if it is above the cut.

    The likelihood always rises into that corner, so a limit can lie there although the search
    from the estimate ends elsewhere. At xi = -1 the fit is an exponential distribution reflected
    about the largest value.
    """
    if n_parameters(cell) > N_GEV_PARAMETERS or has_fixed_shape(cell) or not cell.sample.n_events:
        return False
    end = -math.inf
    total = 0.0
    for i in range(cell.sample.n_events):
        end = max(end, terms[EXTREME, i])
    for i in range(cell.sample.n_events):
        total += terms[WEIGHT, i] * terms[EXPOSURE, i] * (end - terms[EXTREME, i])
    for i in range(cell.sample.first_bound, cell.sample.first_bound + cell.sample.n_bounds):
        total += terms[WEIGHT, i] * terms[EXPOSURE, i] * max(end - terms[EXTREME, i], 0.0)
    sigma = total / cell.sample.total_weight
    if cell.sample.is_maxima:
        # This is the fit's log-likelihood in closed form. A prior can only lower it.
        at_corner = -cell.sample.total_weight * (1.0 + math.log(sigma))
        if at_corner < cell.search.cut - 1.0:
            return False
    theta = cell.current.theta
    theta[MU], theta[LOG_SIGMA], theta[XI] = end - sigma * 0.9999, math.log(sigma), -0.9999
    return evaluate_likelihood(cell, terms, cell.current) and cell.current.value > cell.search.cut


# Targets that can be infinite


@compiled
def _is_unbounded(cell: Cell, terms: np.ndarray, direction: float) -> bool:
    """Whether a fit above the cut makes the value impossible, and so the target infinite."""
    for climate in range(2 if cell.search.kind == LOG_RATIO else 1):
        if _support_limit(cell, terms, climate, -1.0) > 0.0:
            continue
        # The ratio of two impossible events is undefined. So bisect the line back to the best
        # point, for a fit under which the value is impossible in only one of the climates.
        inside, outside = 0.0, 1.0
        for _ in range(40):
            share = outside if inside == 0.0 and outside == 1.0 else 0.5 * (inside + outside)
            value = _target_part_way(cell, share)
            if math.isinf(value):
                if value * direction > 0.0:
                    return True
                break
            if math.isnan(value):
                outside = 0.999 * share
            else:
                inside = share
    return False


@compiled
def _limit_from_inside_support(
    cell: Cell, terms: np.ndarray, direction: float, outside: float
) -> float:
    """The limit of a target that is infinite or undefined at the estimate.

    The search starts from the fit above the cut that makes the value most nearly possible.
    """
    for climate in range(2 if cell.search.kind == LOG_RATIO else 1):
        _support_limit(cell, terms, climate, 1.0)
        for share in (0.9, 0.99, 0.999, 0.9999):
            value = _target_part_way(cell, share)
            if value == direction * math.inf:
                return value
            is_above = (
                evaluate_likelihood(cell, terms, cell.trial) and cell.trial.value > cell.search.cut
            )
            if is_above and math.isfinite(value):
                copy_vector(cell.trial.theta, cell.current.theta, n_parameters(cell))
                cell.search.direction = direction
                return _barrier_limit(cell, terms)
    return direction * math.inf if math.isnan(outside) else outside


@compiled
def _support_limit(cell: Cell, terms: np.ndarray, climate: int, direction: float) -> float:
    """The limit of 1 + xi z in one climate. The value is possible where that is positive."""
    kind = cell.search.kind
    cell.search.kind = SUPPORT
    _swap_climates(cell, climate)
    found = _regular_limit(cell, terms, direction)
    _swap_climates(cell, climate)
    cell.search.kind = kind
    return found


@inlined
def _swap_climates(cell: Cell, other: int) -> None:
    for c in range(n_covariates(cell)):
        cell.search.climates[c, 0], cell.search.climates[c, other] = (
            cell.search.climates[c, other],
            cell.search.climates[c, 0],
        )


@compiled
def _target_part_way(cell: Cell, share: float) -> float:
    """The target at a share of the way from the best point to the current one."""
    for j in range(n_parameters(cell)):
        start = cell.optimum.theta[j]
        cell.trial.theta[j] = start + share * (cell.current.theta[j] - start)
    return evaluate_target(cell, cell.trial.theta)
