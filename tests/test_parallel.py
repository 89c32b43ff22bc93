"""The parallel sampler against the enumerated posterior, and its parts at a million rows."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from enumeration import HOLED, LEVELS, LIMIT, discrepancies, exact_posterior
from numpyro.infer import MCMC
from scipy.special import gammaln

import numpyro_dagmix as dm
from numpyro_dagmix._infer import long_tables
from numpyro_dagmix._infer.problem import Problem, choose
from numpyro_dagmix._infer.transition import record, start_chain, transition
from numpyro_dagmix._model.scores import Score
from numpyro_dagmix._moves.parallel import graphs, labels, shards, split_merge, sweep, tables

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
    "split prior": (split_merge, "log_split_prior", lambda right: right.plus_float(1.0)),
    "allocation": (split_merge, "log_allocation", lambda right: Score(*(0 * p for p in right))),
    "graph scores": (graphs, "family_score", lambda r: (r[0], r[1].plus_float(1.0))),
}


def tiny_problem(rules="free", strength=2.0, concentration=1.0, known=False, slots=8):
    prior = dm.Prior(strength=strength, edges=EDGES, concentration=concentration)
    choices = choose(prior, RULES[rules][0], "parallel", GROUPS if known else None, slots)
    return Problem(dm.read_table(pd.DataFrame(HOLED).where(HOLED >= 0)), choices)


@pytest.fixture(scope="module")
def run():
    """One program for every test. `faults` switches the wrong versions on."""

    def breakable(function, spoil, broken):
        def patched(*args):
            right = function(*args)
            return jax.tree.map(lambda *both: jnp.where(broken, *both), spoil(right), right)

        return patched

    @jax.jit
    def run(target, plan, chain, faults):
        def step(chain, _):
            chain, sizes = sweep.advance(STREAM, target, plan, chain, np.int32(1))
            return chain, record(target, chain, sizes)

        with pytest.MonkeyPatch.context() as patch:
            for fault, (module, name, spoil) in FAULTS.items():
                patch.setattr(module, name, breakable(getattr(module, name), spoil, faults[fault]))
            return jax.lax.scan(step, chain, length=1000)

    return run


@cache
def truth(splits, rules="free", strength=2.0, concentration=1.0, known=False):
    model = {
        "strength": None if strength == "learned" else strength,
        "edges": EDGES,
        "concentration": concentration,
        "keep": RULES[rules][1],
        "groups": GROUPS if known else None,
    }
    whole = exact_posterior(HOLED, LEVELS, **model)
    if splits:
        return whole
    # Only a split reaches the partition in which every row is alone, so condition on the others.
    apart = exact_posterior(
        HOLED, LEVELS, **model, block_log_likelihood=lambda rows: 0 if len(rows) == 1 else -np.inf
    )
    share = whole.num_clusters[-1]
    rest = {k: (v - share * getattr(apart, k)) / (1 - share) for k, v in vars(whole).items()}
    return replace(whole, **rest)


def errors(run, model=None, fault=None, **changes):
    """The largest discrepancy in standard errors, for the default plan with these changes."""
    problem = tiny_problem(**model or {})
    plan, changes = problem.plan(0), {"proposals": 4, **changes}
    plan = replace(plan, **{k: type(getattr(plan, k))(value) for k, value in changes.items()})
    chain, parts = start_chain(problem, STREAM, np.int32(2)), []
    for _ in range(7):
        chain, part = run(problem.target, plan, chain, {f: np.bool_(f == fault) for f in FAULTS})
        parts.append(part)
    draws = jax.tree.map(lambda *leaves: np.concatenate(leaves)[None, 100:], *parts)
    exact = truth(bool(plan.split_chance), **model or {})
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
    assert errors(run, model) < LIMIT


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


def test_the_accelerators_sort_gives_the_same_order():
    keys = np.random.default_rng(0).integers(0, 5, 1000).astype(np.int32)
    sizes = np.bincount(keys)
    starts = (np.cumsum(sizes) - sizes).astype(np.int32)
    for order in (shards.counting_order, shards.sorting_order):
        assert np.array_equal(jax.jit(order)(keys, starts), np.argsort(keys, kind="stable"))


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
        span = tables.Span(jnp.pad(target.codes, [(0, 0), (0, plan.block)]), 0, len(codes))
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
    assert isinstance(million[2], long_tables.ParallelPlan)
    assert long_tables.automatic_sampler(long_tables.ACCELERATOR_CROSSOVER) == "collapsed"
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert long_tables.automatic_sampler(long_tables.ACCELERATOR_CROSSOVER) == "parallel"
    assert long_tables.automatic_sampler(300) == "collapsed"


@pytest.mark.parametrize("sampler", ["collapsed", "parallel"])
def test_a_step_lowers_for_cuda_with_no_call_to_the_host(sampler):
    problem = tiny_problem()
    problem = replace(problem, choices=replace(problem.choices, sampler=sampler))
    chain = start_chain(problem, STREAM, np.int32(0))
    leaves, tree = jax.tree.flatten((STREAM, problem.target, problem.plan(10), chain, np.int32(2)))
    lower = jax.export.export(
        jax.jit(lambda *flat: jax.tree.leaves(transition(*tree.unflatten(flat)))),
        platforms=["cuda"],
    )
    lines = lower(*leaves).mlir_module().splitlines()
    text = "".join(line for line in lines if not line.startswith("#loc"))
    assert "stablehlo.while" in text
    for unwanted in ("callback", "infeed", "outfeed", "stablehlo.send", "xla_cpu_small_call"):
        assert unwanted not in text


@pytest.mark.filterwarnings("ignore:Convergence is not|Not converged")
def test_the_kernel_runs_the_parallel_sampler():
    table = pd.DataFrame(HOLED).where(HOLED >= 0)
    prior = dm.Prior(strength=2.0, edges=EDGES, concentration=1.0)
    kernel = dm.DAGMixtureGibbs(sampler="parallel", prior=prior, num_slots=8)
    mcmc = MCMC(kernel, num_warmup=100, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0), table)
    fields, traces = mcmc.get_extra_fields(group_by_chain=True), mcmc.get_samples(True)
    found = discrepancies(
        truth(True), fields["labels"], fields["parents"], traces, fields["imputed"]
    )
    assert found["similarity"] < LIMIT and found["edges"] < LIMIT
    assert dm.Fit.from_mcmc(mcmc).settings["sampler"] == "parallel"
