"""The loop's decisions, on ledgers and findings written out by hand."""

from copy import deepcopy
from types import SimpleNamespace

import numpy as np
import pytest

from ksteer_gadgets.loop import policy
from ksteer_gadgets.loop.ledger import Goal, Ledger, Part
from ksteer_gadgets.loop.review import Finding
from ksteer_gadgets.loop.sampling import LineSampling, SpokeSampling

ROWS = 96


class ByCount:
    """The error is 2 / (number of lines), and lines are chosen in rising order."""

    def error(self, entries):
        return 2 / len(entries)

    def choose(self, entries, count, part):
        return [line for line in range(ROWS) if line not in entries][:count]


def finding(**fields):
    return Finding(outlook=SimpleNamespace(forecast=ByCount()), **fields)


def played(*parts, due=(), **fields):
    """A ledger whose `parts` have arrived, and whose `due` ones have not."""
    ledger = Ledger(LineSampling(ROWS, 4), parts=[*parts, *due], finding=finding(), **fields)
    for part in parts:
        for line in part.entries:
            ledger.record(line)
    return ledger


def run_to_end(goal, **found):
    ledger = played()
    ledger.parts += policy.opening(ledger, goal)
    for part in ledger.parts:
        for line in part.entries:
            ledger.record(line)
        if following := policy.next_part(ledger, finding(**found), goal):
            ledger.parts.append(following)
    return ledger


@pytest.mark.parametrize(("target", "count"), [(0.05, 40), (0.04, 50), (0.001, ROWS)])
@pytest.mark.parametrize("repeat_share", [0, 0.5])
def test_a_frame_ends_where_the_forecast_meets_the_target(target, count, repeat_share):
    ledger = run_to_end(Goal(target_error=target, ceiling=ROWS, repeat_share=repeat_share))
    assert count <= len(ledger.entries) == len(ledger.arrived) <= count + 1
    assert [part.more for part in ledger.parts] == [True] * (len(ledger.parts) - 1) + [False]


def test_a_decision_changes_nothing_and_repeats_what_is_lost_and_not_yet_due():
    ledger = played(Part(range(20)), Part([20, 21], again=[3]), due=[Part([22], again=[4])])
    goal, before = Goal(target_error=0.05, ceiling=ROWS, repeat_share=0.5), deepcopy(ledger.parts)
    part = policy.next_part(ledger, finding(lost=frozenset({4, 5})), goal)
    assert list(part.again) == [5] and ledger.parts == before


def test_a_line_is_repeated_twice_at_most():
    ledger = played(Part(range(20)), Part([], again=[3]), Part([], again=[3]))
    goal = Goal(target_error=0.05, ceiling=ROWS, repeat_share=0.5)
    assert not policy.next_part(ledger, finding(lost=frozenset({3, 20, 21})), goal).again


def test_guide_lines_tie_each_new_place_to_the_start_once():
    goal, first = Goal(target_error=0.05, ceiling=ROWS), Part([48, 40, 3, 57, 70, 47, 39, 80])
    moved = finding(is_corrected=True, places=(0, 0, 0, 1, 1, 2, 2, 2))
    part = policy.next_part(played(first), moved, goal)
    assert list(part.again) == [40, 57, 39]
    assert not policy.next_part(played(first, due=[part]), moved, goal).again
    assert not policy.next_part(played(first), finding(places=(0,) * 8), goal).again


def test_a_frame_whose_shots_disagree_ends_before_it_is_longer_than_a_full_scan():
    goal = Goal(target_error=0.001, ceiling=ROWS, repeat_share=2)
    ledger = run_to_end(goal, lost=frozenset(range(12)))
    assert ledger.repeats.total() == 24 and len(ledger.arrived) == ROWS and not ledger.is_open
    hopeless = run_to_end(Goal(target_error=0.03, ceiling=ROWS), inconsistency=0.1)
    assert len(hopeless.arrived) <= 41


def test_a_top_up_is_one_part_with_all_that_is_needed():
    goal = Goal(target_error=0.03, ceiling=ROWS, repeat_share=1, is_top_up=True)
    part = policy.next_part(played(Part(range(24))), finding(lost=frozenset({2})), goal)
    assert (list(part.again), len(part.new), part.more) == ([2], 67 - 24, False)
    assert policy.next_part(played(Part(range(70))), finding(), goal) is None


def test_lines_may_come_in_any_order_and_with_offset_counters_but_no_others():
    ledger = played(due=[Part([48, 40, 51]), Part([7])])
    for counter in (59, 56, 48):
        ledger.record(counter)
    assert (ledger.arrived, ledger.axis.centre, ledger.is_between_parts) == ([51, 48, 40], 56, True)
    ledger.record(7)
    assert not ledger.follows_plan and ledger.axis is None


def test_spokes_in_an_order_of_their_own_have_left_the_plan():
    planned = (np.arange(12) * 1.94 % np.pi).tolist()
    for angles, follows in ((np.add(planned, 0.02), True), (np.arange(12) * np.pi / 100, False)):
        ledger = Ledger(SpokeSampling(64), parts=[Part(planned)])
        for angle in angles:
            ledger.record(angle)
        assert ledger.follows_plan == follows
