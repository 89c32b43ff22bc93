"""Draw the README's picture: the subgroups and graphs of the paper's cardiotoxicity table.

    python benchmarks/readme_picture.py cardiotoxicity.csv docs/images/subgroups.png

The fit is of the paper's model, with no shared columns, and nothing is drawn unless it converges.
"""

import argparse
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import PercentFormatter

import numpyro_dagmix as dm

NAMES = {
    "heart_rhythm": "heart rhythm",
    "AC": "anthracyclines",
    "antiHER2": "anti-HER2 therapy",
    "exsmoker": "ex-smoker",
    "ARRprev": "past arrhythmia",
    "VALVprev": "valve disease",
}
# Risk factors that are commoner in the smaller subgroup.
LEVELS = {
    ("HTA", 1): "hypertension",
    ("age", 2): "oldest age band",
    ("DL", 1): "dyslipidaemia",
    ("BMI", 2): "highest BMI band",
    ("DM", 1): "diabetes",
}
COLOURS = ("#0072B2", "#D55E00")  # those of `dm.plot_graph`


def draw_profile(axes: Axes, profile: pd.DataFrame, colour: str) -> None:
    shown = profile.set_index(["column", "level"]).loc[list(LEVELS)]
    errors = shown["mean"] - shown["lower"], shown["upper"] - shown["mean"]
    axes.barh(list(LEVELS.values()), shown["mean"], 0.65, xerr=errors, color=colour, ecolor="0.2")
    axes.set(xlim=(0, 1), xlabel="Share of the subgroup, with its 95% interval")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)


def draw(groups: dm.Subgroups) -> Figure:
    """A panel for each subgroup, with its profile above its graph."""
    figure = Figure(figsize=(9.6, 5), layout="constrained")
    figure.suptitle("404 women treated for breast cancer fall into two subgroups", size=14)
    shares, profiles = groups.summary()["share"], groups.profiles()
    for number, panel in enumerate(figure.subfigures(1, len(groups), wspace=0.04)):
        panel.suptitle(f"Subgroup {number}: {shares[number]:.0%}", color=COLOURS[number], size=13)
        above, below = panel.subfigures(2, height_ratios=(4, 5))
        draw_profile(above.subplots(), profiles[profiles["subgroup"] == number], COLOURS[number])
        axes = dm.plot_graph(groups, number, ax=below.subplots())
        boxes = [patch.get_bbox() for patch in axes.patches if isinstance(patch, Rectangle)]
        axes.set(xlim=(-0.45, max(box.x1 for box in boxes) + 0.15), xlabel="")
        axes.set_title("Its graph: links with a probability over 0.5", size=10)
        for text in axes.texts:
            text.set_size(7.5)
        for patch in axes.patches:
            patch.set_linewidth(1.4)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, help="the coded table of Castelletti and Ferrini")
    parser.add_argument("picture", type=Path, help="the file to write")
    args = parser.parse_args()
    fit = dm.fit(pd.read_csv(args.table).rename(columns=NAMES), prior=dm.Prior(sharing=False))
    print(fit)
    if not fit.diagnostics().converged or len(fit.subgroups()) != len(COLOURS):
        raise SystemExit("The fit did not converge on two subgroups, so nothing was drawn.")
    draw(fit.subgroups()).savefig(args.picture, dpi=140)


if __name__ == "__main__":
    main()
