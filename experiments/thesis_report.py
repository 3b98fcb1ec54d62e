"""The tables and figures of the thesis's study, from the raw results that it saved."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from scengen_pyomo import plots

from .printing import markdown
from .thesis_recipe import TAU_SIZES, THESIS_SAMPLING, VARIANTS

THESIS_METHODS = ("sampling", "copula-classic", "annealing")
# Tables 4.2 and 4.3, at `TAU_SIZES`.
THESIS_TAU = {
    "fixed prices": {
        "sampling": THESIS_SAMPLING["fixed prices"][:-1],
        "copula-classic": (0.935, 0.952, 0.969, 0.968, 0.972),
        "annealing": (0.931, 0.953, 0.959, 0.961, 0.962),
    },
    "uncertain prices": {
        "sampling": THESIS_SAMPLING["uncertain prices"][:-1],
        "copula-classic": (0.905, 0.945, 0.954, 0.960, 0.961),
        "annealing": (0.939, 0.954, 0.961, 0.958, 0.962),
    },
}
FIGURES = {"4_1": "stability", "4_2": "out_of_sample_gap", "4_3": "optimality_gap"}
RANKING_SIZES = (5, 15)


def saved(folder: Path, name: str) -> pd.DataFrame:
    """All jobs' tables of one name. It is empty if no job made one."""
    parts = [pd.read_csv(path) for path in sorted(folder.glob(f"raw/{name}_*.csv"))]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def mean_and_spread(rows: pd.DataFrame, measure: str, digits: int, unit: float = 1) -> pd.DataFrame:
    """The mean and standard deviation over instances, by method and size."""

    def worded(values: pd.Series) -> str:
        spread = f" ± {unit * values.std():.{digits}f}" if len(values) > 1 else ""
        return f"{unit * values.mean():.{digits}f}{spread}"

    table = rows.pivot_table(measure, "method", "size", aggfunc=worded, sort=False)
    return table.sort_index(axis=1).fillna("")


def tau_beside_the_thesis(rows: pd.DataFrame, variant: str) -> pd.DataFrame:
    """Our line for each method, with the thesis's line below it."""
    ours = mean_and_spread(rows, "tau", 3)
    lines = {}
    for method, line in ours.iterrows():
        lines[method] = line
        if theirs := THESIS_TAU[variant].get(str(method)):
            published = pd.Series(theirs, TAU_SIZES)[ours.columns]
            lines[f"{method} in the thesis"] = published.map("{:.3f}".format)
    return pd.DataFrame(lines).T.rename_axis("method")


def shortfalls(measures: pd.DataFrame) -> pd.DataFrame:
    """The most by which mean tau is below the thesis's at any size. Negative is above it."""
    means = measures.groupby(["variant", "method", "size"])["tau"].mean()
    table = {
        variant: {
            method: f"{(pd.Series(theirs, TAU_SIZES) - means[variant, method]).max():.3f}"
            for method, theirs in by_method.items()
        }
        for variant, by_method in THESIS_TAU.items()
    }
    return pd.DataFrame(table).rename_axis("method")


def tau_and_gap(rows: pd.DataFrame, index: Sequence[str], column: str) -> pd.DataFrame:
    means = rows.groupby([*index, column], sort=False)[["tau", "out_of_sample_gap"]].mean()
    cells = means["tau"].map("{:.3f}, ".format) + means["out_of_sample_gap"].map("{:.1%}".format)
    return cells.reset_index(name="cell").pivot_table("cell", index, column, "first", sort=False)


def tables(folder: Path) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Each table's file name, its title and the table."""
    for recipe, measures in saved(folder, "measures").groupby("recipe", sort=False):
        prefix = "" if recipe == "matched" else f"{recipe}_"
        for number, (variant, rows) in enumerate(measures.groupby("variant"), 2):
            case = f"{variant}, {recipe} recipe"
            if len(ranked := rows[rows["size"].isin(TAU_SIZES)]):
                taus = tau_beside_the_thesis(ranked, str(variant))
                yield f"{prefix}table_4_{number}", f"Kendall's tau, {case}", taus
            for measure in FIGURES.values():
                name = f"{prefix}{measure}_{str(variant).split()[0]}"
                yield name, f"{measure} in %, {case}", mean_and_spread(rows, measure, 1, 100)
        if measures["size"].isin(TAU_SIZES).any():
            title = f"Tau's largest shortfall from the thesis, {recipe} recipe"
            yield f"{prefix}shortfalls", title, shortfalls(measures)
        facts = measures.groupby(["variant", "instance"])[["items_taken", "gap_of_taking_all"]]
        yield f"{prefix}optima", f"The optima, {recipe} recipe", facts.first()
    if len(rows := saved(folder, "sample_size")):
        title = "Tau and the out-of-sample gap by sample size"
        yield "sample_size", title, tau_and_gap(rows, ["variant", "rows"], "method")
    if len(rows := saved(folder, "changes")):
        title = f"The same for copula-classic at {TAU_SIZES[0]} scenarios, after one change"
        yield "changes", title, tau_and_gap(rows, ["change"], "variant")
    if len(rows := saved(folder, "fair_bits")):
        yield "fair_bits", "Two fair bits", rows.set_index("extension")


def against_size(results: pd.DataFrame, measure: str) -> Figure:
    """The mean over instances, with a band from the least to the most."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    for axes, variant in zip(figure.subplots(1, 2, sharey=True), VARIANTS, strict=True):
        for method, rows in results[results["variant"] == variant].groupby("method", sort=False):
            by_size = rows[measure].clip(lower=1e-4).groupby(rows["size"])
            axes.plot(by_size.mean(), marker="o", markersize=3, label=method)
            axes.fill_between(by_size.min().index, by_size.min(), by_size.max(), alpha=0.1)
        axes.set(title=variant, xlabel="scenarios", ylabel=measure.replace("_", " "), yscale="log")
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
        axes.grid(alpha=0.25)
    axes.legend(frameon=False, fontsize="small")
    return figure


def ranking(rows: pd.DataFrame) -> Figure:
    panels = rows.groupby(["method", "size"], sort=False)
    claims = {f"{method}, n = {size}": part["claim"].to_numpy() for (method, size), part in panels}
    truth = next(iter(panels))[1]["truth"].to_numpy()
    return plots.ranking(truth, claims, len(THESIS_METHODS))


def report(folder: Path) -> None:
    """Print the tables, and write them and Figures 4.1 to 4.5 to the folder."""
    measures = saved(folder, "measures")
    if measures.empty or set(measures["variant"]) != set(VARIANTS):
        raise SystemExit(f"{folder / 'raw'} lacks the study's results. Run it without --report.")
    for name, title, table in tables(folder):
        table.to_csv(folder / f"{name}.csv")
        print(f"## {title}\n\n{markdown(table)}\n")
    drawn = measures[(measures["recipe"] == "matched") & measures["method"].isin(THESIS_METHODS)]
    for name, measure in FIGURES.items():
        against_size(drawn, measure).savefig(folder / f"figure_{name}.png", dpi=100)
    for number, (_, rows) in enumerate(saved(folder, "rankings").groupby("variant"), 4):
        ranking(rows).savefig(folder / f"figure_4_{number}.png", dpi=80)
