"""`mdpnet lower-bound`."""

from typing import Annotated

import typer

from mdpnet_agents.cli import options

app = typer.Typer()


@app.command(
    "lower-bound",
    epilog=options.examples("lower-bound --network hidden", "lower-bound --stability-backlog 6 --json"),
)
def lower_bound(
    network: options.Network = "paper",
    stability_backlog: Annotated[
        float | None, typer.Option(metavar="NUMBER", help="A budget on the mean ΣQ.  [default: none]")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """A certified lower bound on the drop rate of any policy that meets the limits, with its prices."""
    with options.loading():
        from mdpnet_agents.evaluation.result import jsonable
        from mdpnet_agents.solvers.bounds import best
        from mdpnet_agents.solvers.duals import InfeasibleError
        from mdpnet_agents.solvers.frames import problem_of
        from mdpnet_agents.utils import tables
        from mdpnet_env.utils.checks import printable

    problem = problem_of(network)
    notes = [best.TRACE_NOTE] if problem.dynamics.has_traces else []
    try:
        with options.progress_bar("Solving") as progress:
            bound = best.lower_bound(problem, stability_backlog, progress=progress)
    except InfeasibleError as error:
        data = {
            **dict.fromkeys(["value", "method", "duals", "budget_price"]),
            "exact": False,
            "cost_names": problem.dynamics.cost_names,
            "stability_backlog": stability_backlog,
            "certified": not notes,
            "feasible": False,
            "clash": error.constraints,
        }
        lines = [printable(str(error))]
    else:
        # Only an exact answer proves that some policy meets the constraints.
        data = {**vars(bound), "feasible": True if bound.exact else None}
        prices = [[printable(name), f"{dual:.6f}"] for name, dual in zip(bound.cost_names, bound.duals, strict=True)]
        within = ""
        if stability_backlog is not None:
            within = f" with mean ΣQ ≤ {stability_backlog:g}"
            prices.append(["budget on ΣQ", f"{bound.budget_price:.6f}"])
        kind = "exact: it is the optimum" if bound.exact else "the optimum may be higher"
        lines = [
            f"{'lower bound on' if bound.certified else 'reference for'} {problem.penalty_name} a slot{within}: "
            f"{bound.value:.8f}",
            f"method: {bound.method} ({kind})" if bound.certified else f"method: {bound.method}",
            "",
            tables.align([["constraint", "dual price"], *prices], words=1),
        ]
    if as_json:
        options.print_json(jsonable({**data, "notes": notes}))
    else:
        print("\n".join(lines + notes))
