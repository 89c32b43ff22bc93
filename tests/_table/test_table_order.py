"""Labels are ordered by their numbers only where that order is sure."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import numpyro_dagmix as dm
from numpyro_dagmix._table.read import read_quietly

pytestmark = pytest.mark.filterwarnings("error::numpyro_dagmix.DagmixWarning")

ORDERS = [
    ["2.5 mg", "5 mg", "10 mg"],
    ["0,25 ml", "0,5 ml", "10 ml"],
    ["0", "50 µg", "500 mg", "1 g", "1.5 g"],
    ["3 days", "2 weeks", "1 month", "1 year"],
    ["3 mo", "6 mo", "1 yr", "2 yrs"],
    ["<6 months", "6 months - 1 year", "1-2 years", "More than 2 years"],
    ["3 Tage", "2 Wochen", "1 Jahr"],
    ["6-month visit", "1-year visit"],
    ["Day 10", "Week 2", "Month 1"],
    ["90 s", "45 min", "1 h"],
    ["20 cm", "500 m", "1 km", "1 mile"],
    ["8 oz", "1 lb", "1 kg"],
    ["512 MB", "2 GB", "1 TB"],
    ["-$500", "-$5", "$20"],
    ["6_months", "1_year"],
    ["1-Poor", "2-Fair", "3-Good"],
    ["12 AM", "9 AM", "12 PM", "1 PM"],
    ["9:05 a.m.", "9:30 a.m.", "11 a.m.", "1:15 p.m."],
    ["9-11am", "11am-1pm", "1-3pm"],
    ["8:00", "8:45", "13:30"],
    ["<5", "5-9", "10-14", "15+"],
    ["<65", "65+"],
    ["No more than 5", "More than 5"],
    ["≤40", "41–65", ">65"],
    ["<5", "5 to <10", "≥10"],
    ["0", "1-2", "3 or more times"],
    ["<1", "1-4", "5+ years"],
    ["1 child", "2 children", "4 or more children"],
    ["1st grade", "2nd grade", "10th grade"],
    ["5%", "10%", "50%"],
    ["0-9%", "10%-49%", "50% and over"],
    ["<18.5 kg/m2", "18.5-25 kg/m2", ">25 kg/m2"],
    ["Under 18", "18 to 24", "25 to 100", "Over 100"],
    ["Less than $5,000", "$5,000 - $19,999", "$20,000 or more"],
    ["(-Inf,-2]", "(-2,50]", "(50,100]", "(100,200]", "(200, Inf]"],
    ["unter 18", "18-29", "30-64", "über 64"],
    ["moins de 5 ans", "de 5 à 17 ans", "plus de 17 ans"],
    ["Menos de 5", "5 a 10", "Más de 10"],
    ["18歳未満", "18-29歳", "30歳以上"],
    ["Week 2", "Week 10"],
    ["T-2", "T-10"],
    ["-10 °C", "-5 °C", "5 °C"],
    ["1 = never", "2", "10 = always"],
    ["1 Very well", "2 Quite well", "3 Not at all"],
    ["1. Under 5 years", "2. 5-10 years", "3. Longer"],
    ["Grade 1 (mild)", "Grade 2 (moderate)", "Grade 4 (fatal)"],
    ["<$10k", "$10k-$50k", "$50k+"],
]
UNKNOWN_ORDERS = [
    ["$500", "$5k", "$20k", "$1M", "$2B"],
    ["<$500K", "$500K-$1M", "$1M-$5M", ">$5M"],
    ["$500-1k", "$1-5k", "$5-10k", "$1 million+"],
    ["900", "10K", "1M"],
    ["USD 500", "USD 1M"],
    ["5000円", "1万円"],
    ["Q3 2019", "Q4 2019", "Q1 2020"],
    ["2019-Q4", "2020-Q1", "2020-Q2"],
    ["11/2019", "2/2020", "10/2020"],
    ["2018/19", "2019/20"],
    ["<500", "5k-9k", "10k-50k", "100k+"],
    ["8th grade", "12th grade", "2-year college"],
    ["5 sols", "3 moons", "1 aeon"],
    ["3 teaspoons", "2 tablespoons", "1 cup"],
    ["3 tsp", "2 tbsp", "1 cup"],
    ["3 Sols", "2 Moons", "1 Aeon"],
    ["3/month", "2/week", "1/day"],
    ["20 (monthly)", "10 (weekly)", "5 (daily)"],
    ["3 per month", "2 per week", "1 per day"],
    ["5 hours/week", "1 hour/day", "2 hours/day"],
    ["5 mg twice daily", "8 mg daily", "20 mg weekly"],
    ["¥500", "$10", "€20"],
    ["50c", "$1", "$2"],
    ["5 mg", "1 ml", "2 ml"],
    ["6 months", "1", "2"],
    ["6m", "1y", "2y"],
    ["800m", "5K", "10K"],
    ["1/4 tablet", "1/2 tablet", "1 tablet"],
    ["1 in 1000", "1 in 100", "1 in 10"],
    ["Dec 2019", "Jan 2020", "Feb 2021"],
    ["Q4 19", "Q1 20", "Q2 20"],
    ["45 min", "75 min", "1 h 30 min"],
    ["6 months", "12 months", "1 year"],
    ["1", "2B", "4"],
    ["1-10", "3-4", "11-20"],
]


@settings(derandomize=True, deadline=None, max_examples=2)
@given(st.randoms())
@pytest.mark.parametrize("levels", ORDERS, ids=lambda levels: levels[0])
def test_levels_sort_by_the_numbers_that_they_hold(levels, random):
    table = dm.read_table({"x": random.sample(levels * 2, 2 * len(levels))})
    assert (table.columns[0].levels, table.ordered) == (tuple(levels), ("x",))


@pytest.mark.parametrize("levels", UNKNOWN_ORDERS, ids=lambda levels: levels[0])
def test_labels_that_disagree_have_no_order(levels):
    assert read_quietly({"x": levels * 2}).ordered == ()


MINUTES = {"min": 1, "hours": 60, "d": 1440, "wks": 10_080, "mo": 43_800, "Years": 525_600}


@settings(derandomize=True, deadline=None, max_examples=50)
@given(
    st.lists(
        st.tuples(st.integers(1, 99), st.sampled_from(list(MINUTES))),
        min_size=2,
        max_size=6,
        unique_by=lambda time: time[0] * MINUTES[time[1]],
    ),
    st.sampled_from(["", " ", "-"]),
)
def test_times_in_any_units_sort_by_their_length(times, space):
    minutes = {f"{count}{space}{unit}": count * MINUTES[unit] for count, unit in times}
    table = dm.read_table({"x": list(minutes) * 2})
    assert table.columns[0].levels == tuple(sorted(minutes, key=minutes.get))
    assert table.ordered == ("x",)


@pytest.mark.parametrize(
    "levels",
    [["500 mg", "1 g", "Placebo"], ["A2", "A10", "B1"], ["Lev", "Lev+5FU", "Obs"], ["A1", "B2"]]
    + [["1:20", "1:80", "1:160"]],
)
def test_words_beside_numbers_keep_the_alphabet(levels):
    table = dm.read_table({"x": levels[::-1] * 2})
    assert (table.columns[0].levels, table.ordered) == (tuple(levels), ())


def test_two_labels_whose_numbers_mislead_have_no_order():
    levels = ["8th grade", "2-year college"]
    assert dm.read_table({"x": levels * 2}).ordered == ()
    assert dm.read_table({"x": levels * 2}, categorical={"x": levels}).ordered == ("x",)
