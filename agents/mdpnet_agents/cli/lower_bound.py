"""`mdpnet optimum` and `mdpnet lower-bound`."""

from typing import Annotated, Any

import typer

from mdpnet_agents.cli import options

app = typer.Typer()


def _print(as_json: bool, data: dict[str, Any], lines: list[str], prices: Any, notes: list[str]) -> None:
    """Print an answer as JSON, or as lines above any table of `prices`, which are pairs of a name and a dual."""
    from mdpnet_agents.evaluation.result import jsonable
    from mdpnet_agents.utils.tables import align
    from mdpnet_env.utils.checks import printable

    if as_json:
        options.print_json(jsonable({**data, "notes": notes}))
        return
    lines = list(map(printable, lines))
    if prices is not None:
        cells = [[printable(name), f"{dual:.6f}"] for name, dual in prices]
        lines += ["", align([["constraint", "dual price"], *cells], words=1)]
    print("\n".join(lines + notes))


@app.command(epilog=options.examples("optimum", "optimum --network my-network.toml --json"))
def optimum(network: options.Network = "paper", as_json: options.AsJson = False) -> None:
    """The exact least cost, for small networks.

    It is that of any policy that meets the limits, and comes with its prices and slack. For a large network or a budget
    on ΣQ, use lower-bound. For the guarantees of the paper's controller, use bounds.
    """
    with options.loading():
        from mdpnet_agents.evaluation.metrics import TRACE_NOTE
        from mdpnet_agents.solvers.duals import InfeasibleError, optimum
        from mdpnet_agents.solvers.frames import problem_of
        from mdpnet_agents.solvers.frames.problem import TableTooLargeError
        from mdpnet_env.errors import TooLargeError

    problem = problem_of(network)
    notes = [TRACE_NOTE] if problem.dynamics.has_traces else []
    try:
        with options.progress_bar("Solving") as progress:
            best = optimum(problem, progress=progress)
    except TableTooLargeError as error:  # Its own advice is about agents.
        raise TooLargeError(f"{error.reason} mdpnet lower-bound still bounds the drops.") from None
    except InfeasibleError as error:
        data = {"value": None, "duals": None, "slack": error.slack, "feasible": False, "clash": error.constraints}
        lines, prices = [str(error)], None
    else:
        data = {**vars(best), "feasible": True}
        prices = list(zip(best.cost_names, best.duals, strict=True))
        lines = [
            f"least {problem.penalty_name} a slot: {best.value:.8f} (lower bound {best.lower_bound:.8f})",
            f"slack: {best.slack:.6f}",
        ]
        if not best.exact:
            lines, prices = (
                [f"settled lower bound on the cost a slot: {best.value:.7g}", f"caps: {list(best.caps)}"],
                None,
            )
    _print(as_json, data, lines, prices, notes)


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
    """A proved floor under the cost, at any size or within a budget.

    No policy that meets the limits costs less. It equals what optimum gives wherever that is exact and there is no
    budget. For the guarantees of the paper's controller, use bounds.
    """
    with options.loading():
        from mdpnet_agents.solvers.bounds import best
        from mdpnet_agents.solvers.duals import InfeasibleError
        from mdpnet_agents.solvers.frames import problem_of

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
        lines, prices = [str(error)], None
    else:
        # Only an exact answer proves that some policy meets the constraints.
        data = {**vars(bound), "feasible": True if bound.exact else None}
        prices = list(zip(bound.cost_names, bound.duals, strict=True))
        within, notes = "", notes + best.caveats(problem.dynamics, bound.method)
        if stability_backlog is not None:
            within = f" with mean ΣQ ≤ {stability_backlog:g}"
            prices.append(("budget on ΣQ", bound.budget_price))
        prices = None if bound.method == "capped" else prices
        kind = "exact: it is the optimum" if bound.exact else "the optimum may be higher"
        lines = [
            f"{'lower bound on' if bound.certified else 'reference for'} {problem.penalty_name} a slot{within}: "
            f"{bound.value:.8f}",
            f"method: {bound.method} ({kind})" if bound.certified else f"method: {bound.method}",
        ]
    _print(as_json, data, lines, prices, notes)
