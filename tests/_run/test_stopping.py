"""The stopping rule, driven by made-up judges."""

import math
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from numpyro_dagmix._run.schedule import TRACES, Schedule, after_check, make_schedule, with_pilot

SHAPE = (50, 5)


def drive(judge, warmup=None, thinning=None, cap=100_000, trial=10_000):
    """`judge` sees the sweeps of some draws. Gives those kept."""
    schedule = with_pilot(make_schedule(SHAPE, warmup, None, thinning, cap))
    kept = []
    while True:
        while schedule.sweeps < schedule.goal:
            count, sweeps = schedule.segment(SHAPE, 256)
            if schedule.sweeps >= schedule.num_warmup:
                kept += [schedule.sweeps + sweeps * (k + 1) for k in range(count)]
            schedule = replace(schedule, sweeps=schedule.sweeps + count * sweeps)
        step = schedule.thinning
        assert kept == list(range(schedule.num_warmup + step, schedule.sweeps + 1, step))
        following = after_check(schedule, judge(kept), 2000, replace(TRACES, trial_sweeps=trial))
        if following is None:
            assert not schedule.pilot
            return kept
        schedule, kept = following.schedule, kept[following.kept]


def test_an_easy_run_decides_in_warm_up():
    seen = []
    drive(lambda sweeps: seen.append((sweeps[0], sweeps[-1])) or 0.5)
    assert seen == [(501, 1000), (1001, 2000)]


def test_with_no_pilot_a_pass_is_confirmed_on_later_draws():
    seen = []
    drive(lambda sweeps: seen.append((sweeps[0], sweeps[-1])) or 0.5, warmup=50)
    assert seen == [(51, 1050), (51, 2050)]


@pytest.mark.parametrize(("before", "stops"), [(5, True), (6, False)])
def test_a_pass_stops_the_run_only_if_the_check_before_foresaw_it(before, stops):
    kept = drive(lambda sweeps: before if sweeps[-1] == 1000 else 0.5)
    assert kept[-1] == pytest.approx(3500 if stops else 7000, abs=4)


def test_a_failure_early_in_the_kept_draws_is_never_dropped():
    kept = drive(lambda sweeps: 50 if any(1000 < sweep < 1200 for sweep in sweeps) else 0.5)
    assert kept[0] < 1200 and kept[-1] > 99_000


@pytest.mark.parametrize(
    ("needed", "cap", "end"),
    [
        (200, 45_000, 16_000),
        (200, 100_000, 46_000),
        (99, 45_000, 45_000),
        (200, 9000, 9000),
    ],
)
def test_a_long_run_that_cannot_pass_stops_early(needed, cap, end):
    kept = drive(lambda sweeps: needed, cap=cap)
    assert kept[-1] == pytest.approx(end, abs=40)


@pytest.mark.parametrize(("pilot", "end"), [(1.5, 2000), (3, 2500), (math.inf, 11_000)])
def test_the_pilot_sets_the_length_of_the_run(pilot, end):
    kept = drive(lambda sweeps: pilot if sweeps[-1] == 1000 else 0.5)
    assert kept[-1] == pytest.approx(end, abs=4)


def test_a_short_trial_gives_up_a_hopeless_run_at_its_first_check():
    seen = []
    drive(lambda sweeps: seen.append(sweeps[-1]) or math.inf, warmup=150, cap=450, trial=100)
    assert seen[:2] == [150, 250] and seen[-1] == 250


def test_a_trial_that_thinning_rounds_down_is_still_over():
    kept = drive(lambda sweeps: math.inf, warmup=1000, cap=25_005, trial=100)  # a trial of 5,001
    assert kept[-1] == 6000


@pytest.mark.parametrize("thinning", [1, 7])
def test_segments_end_where_chains_are_replaced(thinning):
    schedule, ends = with_pilot(make_schedule(SHAPE, 300, None, thinning, 2000)), []
    while schedule.sweeps < schedule.goal:
        count, sweeps = schedule.segment(SHAPE, 256)
        ends.append((schedule := replace(schedule, sweeps=schedule.sweeps + count * sweeps)).sweeps)
    assert len(schedule.selections) == 2 and set(schedule.selections) <= set(ends)
    assert max(schedule.selections) == 300  # so that no kept draw precedes a copy


def test_a_run_of_fixed_length_is_never_checked():
    asked = make_schedule(SHAPE, None, 600, None, None)
    assert with_pilot(asked) == asked and not asked.selections
    assert after_check(replace(asked, sweeps=asked.goal), 50, 2000) is None


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.integers(1, 9),
    st.integers(0, 3000),
    st.integers(10, 40_000),
    st.randoms(use_true_random=False),
)
def test_kept_draws_are_evenly_spaced_and_follow_warm_up(thinning, warmup, more, random):
    def judge(sweeps):
        assert sweeps
        return random.choice([0.5, 1.5, 2.5, 20, math.inf])

    cap = max(warmup, 1) + more
    kept = drive(judge, warmup, thinning, cap, random.choice([100, 10_000]))
    assert warmup < kept[0] and kept[-1] <= cap and len(kept) <= 2000


def test_a_run_that_gives_up_does_so_only_when_off_course():
    schedule = Schedule(300, 1, 800, 2300, sweeps=800)

    def stops(needed, gives_up):
        preset = replace(TRACES, trial_sweeps=100, gives_up=gives_up)
        return after_check(schedule, needed, 2000, preset).schedule.stopped_early

    assert stops(4.1, True) and not stops(3.9, True) and not stops(4.1, False)
