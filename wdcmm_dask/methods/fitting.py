"""Choose the transform of the weights, and run a method's stages on the transformed matrix."""

from collections.abc import Callable
from dataclasses import replace

from wdcmm_dask.graph.transform import Transform
from wdcmm_dask.membership.solution import Solution, labels_by
from wdcmm_dask.methods.method import Job
from wdcmm_dask.methods.weighting import Weighted
from wdcmm_dask.selection.transform import mildest_transform, reason_to_transform


def fit_with_transform(
    plain: Job, given: Weighted, solve: Callable[[Job], Solution]
) -> tuple[Job, Solution]:
    """Return the job whose transform was chosen, and its solution. `plain` has no transform."""
    matrix, options, warm = plain.matrix, plain.options, plain.warm_start

    def solve_with(name: str) -> tuple[Job, Solution]:
        transform = Transform.of(matrix, name)
        job = replace(plain, matrix=transform.applied(matrix), transform=transform)
        return job, solve(job)

    reason: str | None = None
    if given.layers:
        # Each layer has had its own transform.
        transform = Transform(given.layers[0].transform.name)
        job = replace(plain, transform=transform, layers=given.layers)
        solution = solve(job)
    elif options.transform != "auto":
        job, solution = solve_with(options.transform)
    elif warm:
        job, solution = solve_with(name := Transform.stored(warm.run).name)
        reason = None if name == "none" else f"--transform {name} was used, as in the previous run."
    else:
        job, solution = solve_with(name := mildest_transform(matrix, options.is_many))
        if name != "none":
            labels = labels_by(solution.fit, matrix.runner, solution.rows)
            if not (reason := reason_to_transform(matrix, job.matrix, name, labels)):
                del job, solution, labels
                job, solution = solve_with("none")
    record = solution.evidence | {"transform": job.transform.name}
    record |= {"why_transform": reason} if reason else {}
    record |= {"hubs": given.hubs} if options.max_degree else {}
    return job, replace(solution, evidence=record)
