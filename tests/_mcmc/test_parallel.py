"""The parallel sampler against the enumerated posterior, and its parts at a million rows."""

from dataclasses import replace
from functools import cache
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from accelerator import accelerator_branches
from enumeration import HOLED, LEVELS, LIMIT, discrepancies, exact_posterior
from numpyro.infer import MCMC
from scipy.special import gammaln
from scipy.stats import multivariate_normal

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc import plan as defaults
from numpyro_dagmix._mcmc.parallel import (
    batched,
    graphs,
    labels,
    shards,
    split_merge,
    sweep,
    tables,
)
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.scores import Score
from numpyro_dagmix._mcmc.start import start
from numpyro_dagmix._mcmc.transition import Sampler, _advance, record
from numpyro_dagmix._run import chains

EDGES, GROUPS = (1.0, 2.0), [0, 0, 1, 1, 1, 0]
STREAM = np.uint32([7, 11])
RULES = {
    "free": (dm.Constraints(), lambda g: True),
    "constrained": (
        dm.Constraints(responses=["2"], required=[("0", "1")], max_parents=1),
        lambda g: not g[2].any() and g[0, 1] and g.sum(0).max() <= 1,
    ),
}
# Each term of a ratio, and a wrong version of it.
FAULTS = {
    "anchors": (labels, "may_join", lambda right: right | True),
    "weights": (labels, "log_weights", lambda right: 0 * right),
    "births": (labels, "log_weight_alone", lambda right: right + 1),
    "split prior": (split_merge, "log_beta", lambda right: right.plus_float(1.0)),
    "allocation": (split_merge, "log_allocation", lambda right: Score(*(0 * p for p in right))),
    "graph scores": (graphs, "family_score", lambda r: (r[0], r[1].plus_float(1.0))),
}
# The same, for what only a larger model or an accelerator uses.
FURTHER_FAULTS = {
    "free slots": (labels, "log_mean_in_free_slots", lambda right: 0 * right),
    "lone rows": (labels, "log_chance_apart", lambda right: 0 * right),
    "split terms": (split_merge, "log_term_ratio", lambda right: 0 * right),
    "batched scores": (batched, "family_scores", lambda right: Score(*(-p for p in right))),
    "batched tables": (batched, "log_likelihoods", lambda right: 2 * right),
}
# An outcome for each row, normal about its slot's mean, which is standard normal.
OUTCOME, NOISE = np.float32([1.2, -1.0, 0.9, -1.1, 0.8, -0.6]), 0.6


def tiny_problem(rules="free", strength=2.0, concentration=1.0, known=False, slots=8):
    prior = dm.Prior(strength=strength, edges=EDGES, concentration=concentration)
    choices = choose(prior, RULES[rules][0], "parallel", GROUPS if known else None, slots)
    return Problem(dm.read_table(pd.DataFrame(HOLED).where(HOLED >= 0)), choices)


def faulty_program(faults, step):
    """One program for many tests. Its last argument switches the wrong versions on."""

    def breakable(function, spoil, broken):
        def patched(*args):
            right = function(*args)
            return jax.tree.map(lambda *both: jnp.where(broken, *both), spoil(right), right)

        return patched

    @jax.jit
    def program(target, plan, chain, broken):
        with pytest.MonkeyPatch.context() as patch:
            for fault, (module, name, spoil) in faults.items():
                patch.setattr(module, name, breakable(getattr(module, name), spoil, broken[fault]))
            return jax.lax.scan(lambda chain, _: step(target, plan, chain), chain, length=1000)

    return lambda *given, fault: program(*given, {f: np.bool_(f == fault) for f in faults})


def step(target, plan, chain, extra=None):
    chain, sizes = sweep.advance(STREAM, target, plan, chain, np.int32(1), extra)
    return chain, record(target, chain, sizes)


@pytest.fixture(scope="module")
def run():
    return faulty_program(FAULTS, step)


@pytest.fixture(scope="module")
def run_composed():
    """The accelerator's program, with tables in pieces, beside a Gibbs draw of the means."""

    def composed_step(target, plan, chain):
        members = chain.position.labels == np.arange(len(chain.position.parents))[:, None]
        precision = 1 + members.sum(1) / NOISE**2
        noise = jax.random.normal(jax.random.key(chain.step), precision.shape)
        means = members @ OUTCOME / NOISE**2 / precision + noise / precision**0.5
        with accelerator_branches(), mock.patch.object(batched, "CELLS_AT_ONCE", 8):
            return step(target, plan, chain, -0.5 * ((OUTCOME[:, None] - means) / NOISE) ** 2)

    return faulty_program(FURTHER_FAULTS, composed_step)


@cache
def outcome_evidence(*rows):
    return multivariate_normal(cov=1 + NOISE**2 * np.eye(len(rows))).logpdf(OUTCOME[list(rows)])


@cache
def truth(splits, outcome=False, rules="free", strength=2.0, concentration=1.0, known=False):
    model = {
        "strength": None if strength == "learned" else strength,
        "edges": EDGES,
        "concentration": concentration,
        "keep": RULES[rules][1],
        "groups": GROUPS if known else None,
    }
    term = (lambda rows: outcome_evidence(*rows)) if outcome else (lambda rows: 0.0)
    whole = exact_posterior(HOLED, LEVELS, **model, block_log_likelihood=term)
    if splits:
        return whole
    # Only a split reaches the partition in which every row is alone, so condition on the others.
    apart = exact_posterior(
        HOLED, LEVELS, **model, block_log_likelihood=lambda rows: 0 if len(rows) == 1 else -np.inf
    )
    share = whole.num_clusters[-1]
    rest = {k: (v - share * getattr(apart, k)) / (1 - share) for k, v in vars(whole).items()}
    return replace(whole, **rest)


def errors(run, model=None, fault=None, outcome=False, **changes):
    """The largest discrepancy in standard errors, for the default plan with these changes."""
    problem = tiny_problem(**model or {})
    plan, changes = problem.plan(0), {"proposals": 4, **changes}
    plan = replace(plan, **{k: type(getattr(plan, k))(value) for k, value in changes.items()})
    chain, parts = start(problem, Sampler(problem.target, plan), STREAM, np.int32(2)).mixture, []
    for _ in range(24 if outcome else 7):
        chain, part = run(problem.target, plan, chain, fault=fault)
        parts.append(part)
    draws = jax.tree.map(lambda *leaves: np.concatenate(leaves)[None, 100:], *parts)
    exact = truth(bool(plan.split_chance), outcome, **model or {})
    found = discrepancies(exact, draws.labels, draws.parents, draws.stats, draws.imputed)
    # A short run can miss a rare count of clusters, which must not pass for a caught fault.
    return max(found["similarity"], found["edges"]) if fault else max(found.values())


ROWS_ONLY = {"split_chance": 0}
# Missing cells need the draws of the labels, but without births only splits make clusters.
RANDOM_SPLITS = {"birth_chance": 0, "split_chance": 1, "guided_chance": 0}
GUIDED_SPLITS = {"birth_chance": 0, "split_chance": 1, "guided_chance": 1, "passes": 1}


@pytest.mark.parametrize("moves", [ROWS_ONLY, RANDOM_SPLITS, GUIDED_SPLITS])
def test_each_way_to_make_clusters_is_exact(run, moves):
    assert errors(run, **moves) < LIMIT


@pytest.mark.parametrize(
    "model",
    [
        {"strength": "learned", "concentration": (3.0, 1.0)},
        {"rules": "constrained"},
        {"known": True},
    ],
)
def test_the_whole_sweep_is_exact(run, model):
    # Only a split reaches the partition in which every row is alone, so rare splits can miss it.
    assert errors(run, model, split_chance=0.5) < LIMIT


@pytest.mark.parametrize(
    ("fault", "moves"),
    [
        ("anchors", ROWS_ONLY),
        ("weights", ROWS_ONLY),
        ("births", ROWS_ONLY),
        ("split prior", GUIDED_SPLITS),
        ("allocation", GUIDED_SPLITS),
        ("graph scores", ROWS_ONLY),
    ],
)
def test_a_broken_ratio_is_caught(run, fault, moves):
    assert errors(run, fault=fault, **moves) > LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("moves", "faults"),
    [
        (ROWS_ONLY, ["free slots", "lone rows", "batched scores", "batched tables"]),
        (RANDOM_SPLITS, ["split terms"]),
        (GUIDED_SPLITS, []),
    ],
)
def test_each_move_is_exact_in_a_larger_model_on_an_accelerator(run_composed, moves, faults):
    model = {"concentration": 3.0, "strength": "learned"}
    assert errors(run_composed, model, outcome=True, **moves) < LIMIT
    for fault in faults:
        assert errors(run_composed, model, fault, outcome=True, **moves) > LIMIT, fault


def test_the_counting_sort_is_stable():
    keys = np.random.default_rng(0).integers(0, 5, 1000).astype(np.int32)
    sizes = np.bincount(keys)
    starts = (np.cumsum(sizes) - sizes).astype(np.int32)
    order = jax.jit(shards.counting_order)(keys, starts)
    assert np.array_equal(order, np.argsort(keys, kind="stable"))


def test_coins_keep_chances_below_the_resolution_of_one_uniform():
    rows, rounds, log_odds = np.arange(2**20, dtype=np.int32), 400, -17.0

    def heads(turn):
        stream = labels.substream(STREAM, turn)
        return shards.chooses(stream, rows, jnp.full(len(rows), log_odds, jnp.float32)).sum()

    expected = len(rows) * rounds * np.exp(log_odds)  # 17; one uniform would give none
    assert abs(jax.lax.map(heads, np.arange(rounds)).sum() - expected) < 3.5 * expected**0.5


@pytest.fixture(scope="module")
def million():
    rng = np.random.default_rng(0)
    codes = (rng.random((10**6, 6)) < [0.5, 0.3, 0.9, 0.5, 0.5, 0.01]).astype(np.int8)
    problem = Problem(dm.read_table(codes), choose(None, None))
    return codes, problem.target, problem.plan(0)


def test_float32_score_differences_match_float64_at_a_million_rows(million):
    codes, target, plan = million

    def exact(parents, strength):
        cells = 2 ** (len(parents) + 1)
        index = codes[:, [0, *parents]] @ 2 ** np.arange(len(parents) + 1)
        counts, pseudo = np.bincount(index, minlength=cells).reshape(-1, 2), strength / cells
        by_cell = (gammaln(counts + pseudo) - gammaln(pseudo)).sum()
        return by_cell - (gammaln(counts.sum(1) + 2 * pseudo) - gammaln(2 * pseudo)).sum()

    @jax.jit
    def score(target, mask):
        span = shards.Span(jnp.pad(target.codes, [(0, 0), (0, plan.block)]), 0, len(codes))
        family, counts = tables.family_of(target, np.int32(0), mask), tables.new_scratch().counts
        return tables.family_score(plan, target, family, span, np.float32([1, 20]), counts)[1]

    for parents in ([1], [2, 5], [1, 2, 3, 4, 5]):
        mask = np.uint32([sum(1 << parent for parent in parents)])
        found = score(target, mask).minus(score(target, 0 * mask)).value()
        wanted = [exact(parents, strength) - exact([], strength) for strength in (1, 20)]
        # The scores are near -700,000, where float32's own spacing is 0.06.
        np.testing.assert_allclose(found, wanted, atol=2e-3, rtol=0)


def test_float32_sums_and_weights_match_float64_at_a_million_rows(million):
    terms = np.random.default_rng(1).exponential(size=10**6).clip(0, 15).astype(np.float32)
    whole, rest = jax.jit(shards.exact_total)(million[2], terms)
    assert int(whole) + float(rest) == pytest.approx(terms.sum(dtype=float), abs=2e-3)
    draws = np.exp(np.float64(labels.log_weights(STREAM, np.full(40_000, 10**6, np.int32))))
    standard = (draws - 1e6) / 1e3
    assert abs(standard.mean()) < 4 / 200 and abs(standard.std() - 1) < 4 / 283


def test_auto_goes_by_rows_and_device(million, monkeypatch):
    assert isinstance(million[2], defaults.ParallelPlan)
    assert defaults.automatic_sampler(defaults.ACCELERATOR_CROSSOVER) == "collapsed"
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert defaults.automatic_sampler(defaults.ACCELERATOR_CROSSOVER) == "parallel"
    assert defaults.automatic_sampler(300) == "collapsed"


@pytest.mark.parametrize("sampler", ["collapsed", "parallel"])
def test_a_step_lowers_for_cuda_with_no_call_to_the_host(sampler):
    """The parallel sampler's as an accelerator runs it: a batch of chains, in a larger model."""
    problem = tiny_problem()
    problem = replace(problem, choices=replace(problem.choices, sampler=sampler))
    shared = Sampler(problem.target, problem.plan(10))
    streams, state = chains.start_chains(problem, shared, 0, 2)
    move = jax.vmap(_advance, (0, None, None, 0, None, 0))
    stream, chain, terms = streams, state.mixture, np.zeros((2, 6, 8), np.float32)
    if sampler == "collapsed":
        stream, chain = jax.tree.map(lambda leaf: leaf[0], (stream, chain))
        move, terms = _advance, None
    leaves, tree = jax.tree.flatten((stream, shared.target, shared.plan, chain, np.int32(2), terms))
    lower = jax.export.export(
        jax.jit(lambda *flat: jax.tree.leaves(move(*tree.unflatten(flat)))), platforms=["cuda"]
    )
    lines = lower(*leaves).mlir_module().splitlines()
    text = "".join(line for line in lines if not line.startswith("#loc"))
    assert "stablehlo.while" in text
    for unwanted in ("callback", "infeed", "outfeed", "stablehlo.send", "xla_cpu_small_call"):
        assert unwanted not in text


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Convergence is not|Not converged")
def test_the_kernel_runs_the_parallel_sampler():
    table = pd.DataFrame(HOLED).where(HOLED >= 0)
    prior = dm.Prior(strength=2.0, edges=EDGES, concentration=1.0)
    kernel = dm.DAGMixtureGibbs(sampler="parallel", prior=prior, num_slots=8, search=False)
    mcmc = MCMC(kernel, num_warmup=100, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0), table)
    fields, traces = mcmc.get_extra_fields(group_by_chain=True), mcmc.get_samples(True)
    found = discrepancies(
        truth(True), fields["labels"], fields["parents"], traces, fields["imputed"]
    )
    assert found["similarity"] < LIMIT and found["edges"] < LIMIT
    assert dm.Fit.from_mcmc(mcmc).settings["sampler"] == "parallel"
