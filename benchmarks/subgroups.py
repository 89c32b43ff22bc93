"""The subgroups of default fits: against long runs, across seeds, and where the truth is known.

    python benchmarks/subgroups.py [--only PART ...] [--tables NAME ...] [--replicates SEEDS]

The part "long_runs" fits each table with until="all" too, which takes minutes.
"""

import warnings
from dataclasses import replace
from itertools import permutations

import cardiotoxicity
import harness
import numpy as np
import time_to_answer
from density_peers import membership_by_bic
from paper_simulation import QUANTILES, simulate
from pgmpy.readwrite import BIFReader
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score

import numpyro_dagmix as dm
from numpyro_dagmix._convergence.answers import answers_of
from numpyro_dagmix._model.target import Draws, select
from numpyro_dagmix._queries.counting import cluster_sizes
from numpyro_dagmix._queries.evidence import log_evidence
from numpyro_dagmix._queries.prediction import pointwise_log_likelihood

NULL_ROWS, TABLES = (300, 1000, 3000), 20
COLUMNS, LEVELS = 10, (2, 3)
SCORED_DRAWS = 400
LEAST_MATCH = 0.8  # the adjusted Rand index at which two seeds have the same division


def default_fit(table, seed, **arguments):
    return dm.fit(table, seed=seed, progress_bar=False, **arguments)


def real_table(options, name):
    table = dm.read_table(path := harness.shared_file(options, time_to_answer.FILES[name]))
    items = table.names[: time_to_answer.SURVEY_ITEMS]
    return dm.read_table(path, columns=items) if name == "election" else table


def answers(fit):
    """The membership, and each kind of answer's means and errors, by (subgroup, item)."""
    found = {"membership": fit.subgroups().membership().to_numpy()}
    for each in answers_of(fit._posterior):
        count = len(each.averages.mean)
        found[each.kind] = each.averages.mean.reshape(count, -1)
        found[f"{each.kind} error"] = each.averages.error.reshape(count, -1)
    return found | {"converged": fit.diagnostics().converged}


def pairs(first, second):
    """The subgroups of two fits that match, by the correlation of their memberships."""
    if first.shape[1] == second.shape[1] == 1:
        return np.array([0]), np.array([0])
    correlations = np.corrcoef(first.T, second.T)[: first.shape[1], first.shape[1] :]
    ours, theirs = linear_sum_assignment(correlations, maximize=True)
    alike = correlations[ours, theirs] > 0.5
    return ours[alike], theirs[alike]


def gaps(found, reference):
    ours, theirs = pairs(np.array(found["membership"]), np.array(reference["membership"]))

    def largest(kind):
        return f"{np.abs(np.array(found[kind])[ours] - reference[kind][theirs]).max():.3f}"

    return {
        "Shares": " ".join(f"{share:.2f}" for share in np.ravel(found["shares"])),
        "Long run's": " ".join(f"{share:.2f}" for share in np.ravel(reference["shares"])),
        "Largest gap in shares": largest("shares"),
        "In profiles": largest("profiles"),
        "In edges": largest("edge probabilities"),
    }


def leave_one_out(fit):
    """Each row's log probability given the others, by importance sampling (Gelfand et al. 1992)."""
    draws = fit._posterior.draws
    spaced = select(draws, slice(None, None, draws.labels[..., 0].size // SCORED_DRAWS))
    values = pointwise_log_likelihood(replace(fit._posterior, draws=spaced))
    values = values.reshape(-1, len(fit.table.codes))
    return np.log(len(values)) - logsumexp(-values, 0)


def long_runs(options):
    rows = []
    for name in options.tables:
        table = real_table(options, name)
        short, long = (default_fit(table, 0, until=until) for until in ("answers", "all"))
        gain = leave_one_out(short) - leave_one_out(long)
        rows.append(
            {"Table": name, "Long run converged": long.diagnostics().converged}
            | gaps(answers(short), answers(long))
            | {"Leave-one-out gain": harness.estimate(gain, form="+.4f")}
        )
    harness.print_table("The default fit against a long run", rows)


def reference(options):
    harness.shared_file(options, "reference/cardiotoxicity.npz")
    table, known = cardiotoxicity.load(options.shared)
    fit = default_fit(table, 0, prior=dm.Prior.paper(), constraints=cardiotoxicity.CONSTRAINTS)
    shares = np.bincount(known["partition"]) / len(table)
    edges = np.abs(fit.edge_probabilities().to_numpy() - known["edge_probabilities"]).max()
    print(f"\nCardiotoxicity: shares {fit.subgroups().summary()['share'].round(3).tolist()}, and")
    print(f"{shares.round(3)} in the reference's partition; subjects' edges within {edges:.3f}.")


def evidence(options):
    """Where chains cross between two numbers of large clusters, their time in each is the truth."""
    rows = []
    for replicate in range(3):
        for quantile in QUANTILES:
            truth, seed = simulate(rows=200, quantile=quantile, replicate=replicate)
            posterior = default_fit(truth.table, seed)._posterior
            large = (cluster_sizes(posterior) > 0.04 * len(truth.table)).sum(1)
            times = np.bincount(large) / len(large)
            fewer, more = sorted(np.argsort(-times)[:2])
            if min(times[fewer], times[more]) > 0.1:
                gap = scored(posterior, large == more) - scored(posterior, large == fewer)
                odds = np.log(times[more] / times[fewer])
                found = {"True log odds": f"{odds:.1f}", "Estimate": f"{gap:.1f}"}
                rows.append({"Large clusters": f"{more} against {fewer}"} | found)
    harness.print_table("The estimate of the evidence, on the paper's simulation", rows)


def scored(posterior, chosen):
    """The log evidence from 64 of the chosen draws, as if they were 8 chains."""
    draws, found = posterior.draws, np.flatnonzero(chosen)
    spaced = found[np.linspace(0, len(found) - 1, 64).astype(int)].reshape(8, 8)
    places = np.divmod(spaced, draws.labels.shape[1])
    stats = {name: values[places] for name, values in draws.stats.items()}
    some = Draws(draws.labels[places], draws.parents[places], draws.imputed[places], stats)
    return log_evidence(replace(posterior, draws=some)).mean


def spread_over_error(fits, kind):
    """Both are root mean squares, over the items of the subgroups that every seed has."""
    first = np.array(fits.membership.iloc[0])
    places = [dict(zip(*pairs(first, np.array(own)), strict=True)) for own in fits.membership]
    if not (shared := sorted(set.intersection(*map(set, places)))):
        return "", 0
    means, errors = (
        np.array(
            [np.array(own)[[at[k] for k in shared]] for own, at in zip(f, places, strict=True)]
        )
        for f in (fits[kind], fits[f"{kind} error"])
    )
    if not errors.any():  # the share of the only subgroup
        return "", len(shared)
    return f"{np.sqrt(means.var(0, ddof=1).mean() / (errors**2).mean()):.2f}", len(shared)


def matches(divisions):
    """How often one seed's leader is another's, and how often it is among the other's divisions."""
    found = [
        [adjusted_rand_score(own[0], labels) >= LEAST_MATCH for labels in other]
        for own, other in permutations(divisions, 2)
    ]
    counts = sum(each[0] for each in found), sum(map(any, found))
    return [f"{count} of {len(found)}" for count in counts]


def seeds(options):
    def run(table, seed):
        fit = default_fit(real_table(options, table), seed)
        found = (fit.subgroups(division) for division in fit.divisions().index)
        labels = [each.membership().to_numpy().argmax(1) for each in found]
        return [answers(fit) | {"divisions": labels}]

    cases = [{"table": t, "seed": s} for s in range(options.replicates) for t in options.tables]
    rows = []
    for name, fits in harness.collect("seeds", options, cases, run).groupby("table", sort=False):
        counts = fits.shares.map(len).value_counts().items()
        row = {"Table": name, "Seeds": len(fits), "Converged": fits.converged.sum()}
        row["Subgroups"] = ", ".join(f"{count} in {times}" for count, times in counts)
        row["Leader is the other's"], row["Or is listed"] = matches(fits.divisions.tolist())
        for kind in "shares", "profiles", "edge probabilities":
            row[kind.capitalize()], row["In every seed"] = spread_over_error(fits, kind)
        rows.append(row)
    harness.print_table("The seeds' spread over the stated Monte Carlo error", rows)


def random_network(rng):
    """Each column has a fifth of the earlier ones as parents, up to three, and uniform tables."""
    names = [f"X{place}" for place in range(COLUMNS)]
    levels = {name: list(range(LEVELS[place % 2])) for place, name in enumerate(names)}
    order = rng.permutation(names).tolist()
    parents = {c: [p for p in order[:i] if rng.random() < 0.2][:3] for i, c in enumerate(order)}
    tables = {
        name: rng.dirichlet(np.ones(len(levels[name])), [len(levels[p]) for p in parents[name]])
        for name in names
    }
    return dm.Network(levels, parents, tables)


def one_network(options):
    def run(network, rows, seed):
        if network == "child":
            model = BIFReader(str(harness.shared_file(options, "data/child.bif"))).get_model()
        else:
            model = random_network(np.random.default_rng(seed))
        fit = default_fit(dm.simulate_networks([model], rows, seed=seed).table, seed)
        return [{"count": len(fit.subgroups()), "converged": fit.diagnostics().converged}]

    cases = [
        {"network": ("random", "child")[seed % 2], "rows": NULL_ROWS[seed // 2 % 3], "seed": seed}
        for seed in range(1 if options.quick else TABLES)
    ]
    fits = harness.collect("one_network", options, cases, run)
    print(f"\nOne subgroup in {(fits['count'] == 1).sum()} of {len(fits)} tables from one network;")
    print(f"{fits.converged.sum()} of the fits converged.")
    harness.check((fits["count"] == 1).mean() >= 0.95, "one network gives one subgroup")


def recovery(truth, fit, population):
    """A true group with no subgroup of its own counts as a miss of its share."""
    membership, summary = fit.subgroups().membership().to_numpy(), fit.subgroups().summary()
    indicators = np.eye(truth.groups.max() + 1)[truth.groups]
    groups, subgroups = linear_sum_assignment(indicators.T @ membership, maximize=True)
    shares, ends = np.array(population)[groups], summary.iloc[subgroups]
    return {
        "count": len(summary),
        "covered": ((ends["lower"] <= shares) & (shares <= ends["upper"])).sum(),
        "groups": indicators.shape[1],
        "subgroups()": adjusted_rand_score(truth.groups, membership.argmax(1)),
        "partition()": adjusted_rand_score(truth.groups, fit.partition()),
        "converged": fit.diagnostics().converged,
    }


def report_recovery(title, fits):
    methods = [name for name in ("subgroups()", "partition()", "StepMix") if name in fits]
    row = {f"ARI, {name}": harness.estimate(fits[name]) for name in methods}
    row["Right count"] = f"{(fits['count'] == fits.groups).sum()} of {len(fits)}"
    row["Shares covered"] = f"{fits.covered.sum()} of {fits.groups.sum()}"
    harness.print_table(title, [row | {"Converged": fits.converged.sum()}])


def paper(options):
    def run(**case):
        truth, seed = simulate(**case)
        codes = dm.read_table(truth.table).codes
        classes = membership_by_bic(codes, [2] * codes.shape[1], seed).argmax(1)
        peer = {"StepMix": adjusted_rand_score(truth.groups, classes)}
        return [recovery(truth, default_fit(truth.table, seed), (0.5, 0.5)) | peer]

    cases = [
        {"rows": 200, "quantile": quantile, "replicate": replicate}
        for replicate in range(TABLES // 2)
        for quantile in QUANTILES
    ]
    fits = harness.collect("paper_subgroups", options, cases[: 1 if options.quick else None], run)
    report_recovery("The paper's simulation, with 200 rows a cluster", fits)


def shares(options):
    def run(seed):
        rng = np.random.default_rng([1, seed])
        population = [(0.6, 0.4), (0.5, 0.3, 0.2)][seed % 2]
        networks = [random_network(rng) for _ in population]
        truth = dm.simulate_networks(networks, rng.multinomial(500, population), seed=seed)
        return [recovery(truth, default_fit(truth.table, seed), population)]

    cases = [{"seed": seed} for seed in range(1 if options.quick else TABLES)]
    report_recovery("Mixtures of random networks", harness.collect("shares", options, cases, run))


def main():
    simulated, real = [one_network, shares, paper, evidence], [reference, long_runs, seeds]
    parts = {part.__name__: part for part in simulated + real}
    parser = harness.parser(__doc__, replicates=5)
    parser.add_argument("--only", nargs="+", choices=parts, help="default: all parts")
    tables = list(time_to_answer.FILES)
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.set_defaults(converge=True)
    options = parser.parse_args()
    warnings.simplefilter("ignore", dm.DagmixWarning)
    for name in options.only or (["one_network", "shares"] if options.quick else parts):
        parts[name](options)


if __name__ == "__main__":
    main()
