"""What a frame acquires next: what to add, what to repeat, and when to stop. No function changes a ledger.

The sequence plays part n + 1 while part n is reviewed, so that review decides part n + 2.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ksteer_gadgets.algorithms.planners.forecast import Forecast
from ksteer_gadgets.loop.ledger import Goal, Ledger, Part, Record
from ksteer_gadgets.planning.verdict import GO_ON, REPEAT, STOP, Verdict

if TYPE_CHECKING:
    from ksteer_gadgets.loop.review import Finding
    from ksteer_gadgets.loop.shot_ledger import ShotLedger

_MOST_REPEATS_OF_ONE = 2
_SHOTS_TO_ANSWER = 3
"""A verdict comes while the next shot plays, so a prompt repeat has arrived within this many."""
_ANCHOR_CHOICES = 6
_UNTRIED_MARGIN = 0.8
"""The first forecast is not yet calibrated, so it ends a frame only below this share of the target."""
_LEAST_ALLOWANCE = 0.8
"""As a share of the target: disagreement between shots is made up for by more readouts only this far."""
_SHARE_OF_DISAGREEMENT = 0.75
"""Once the error of missing readouts is this share of the disagreement, more of them gain little."""
_FURTHEST_FORECAST = 1.5
"""A frame ends only once its reviewed entries come within this factor of the target."""


def opening(ledger: Ledger, goal: Goal) -> list[Part]:
    """The parts that need no review."""
    if not goal.target_error:
        return [Part(ledger.wanted[: max(len(ledger.wanted) - 1, 1)])]
    blind, first_count = ledger.sampling.blind_start()
    for count in (first_count, ledger.sampling.step):
        if room := _room(ledger, goal):
            new = blind.choose(ledger.entries, min(count, room), len(ledger.parts))
            ledger = replace(ledger, parts=[*ledger.parts, _part(ledger, goal, new)])
    return ledger.parts or [Part(blind.choose([], 1, 0), more=False)]


def next_part(ledger: Ledger, finding: "Finding", goal: Goal) -> Part | None:
    """None if the frame needs no more parts, or if a later review must decide."""
    if not ledger.is_open:
        return None
    entries, due = ledger.entries, ledger.due
    # Without repeats, spoiled readouts stay in the image, and count in its inconsistency.
    dropped = sorted(finding.lost) if goal.repeat_share else []
    spoiled = [entry for entry in _arrived(ledger, dropped) if entry not in due]
    again = [] if finding.has_moved else _affordable(ledger, goal, spoiled)
    lost = set(spoiled) - set(again)
    again += [entry for entry in _guides(ledger, finding, goal) if entry not in again]
    if goal.target_error and not goal.is_top_up:
        again = again[: max(ledger.time_left - 1, 0)]
    wanted = [entry for entry in ledger.wanted if entry not in entries]
    new, is_enough, error = wanted[: _room(ledger, goal)], True, None
    forecast = finding.outlook.forecast if finding.outlook else None
    if forecast and goal.target_error:
        error = forecast.error([entry for entry in entries if entry not in {*spoiled, *due}])
        is_tried = len(ledger.arrived) > len(ledger.parts[0].entries) or goal.is_top_up
        target = _allowance(goal.target_error, finding, bool(again)) * (1 if is_tried else _UNTRIED_MARGIN)
        new, is_enough = _extension(ledger, goal, forecast, lost, new, target, error)
        affordable = max(ledger.time_left - len(again) - bool(goal.repeat_share or again), 0)
        if len(new) >= affordable and not goal.is_top_up:
            new, is_enough = new[:affordable], True
        error = math.hypot(error, finding.inconsistency)
    if goal.is_top_up:
        return Part(new, again, False, error) if new or again else None
    if goal.repeat_share or again:
        # The last part cannot be reviewed, so it is one readout, planned after all other reviews.
        if again or (new and goal.target_error):
            return Part(new if goal.target_error else [], again, True, error)
        if due:
            return None
        new, is_enough = wanted[:1], True
    if not new and forecast and len(entries) < goal.ceiling:
        new = forecast.choose(entries, 1, -1)
    part = replace(_part(ledger, goal, new), estimated_error=error) if new else closing_part(ledger)
    if part.more and not is_enough:
        return part
    has_room = len(new) < ledger.time_left and len(entries) + len(new) < goal.ceiling
    if finding.witness is not None and goal.target_error and has_room:
        part = replace(part, again=_arrived(ledger, [finding.witness]))
    return replace(part, more=False)


def closing_part(ledger: Ledger) -> Part:
    """Ends a frame that needs nothing more. A plan cannot be empty, so it repeats one entry."""
    return Part([], ledger.entries[-1:], more=False)


def verdict(ledger: "ShotLedger", goal: Goal) -> Verdict:
    """After the newest shot of a sequence that keeps its own order.

    A repeat is asked for once, since the sequence may have queued it; and again when nothing else is left.
    """
    shots, judged, snr = ledger.shots, len(ledger.shots), ledger.snr
    lost = {shots[number].original: number for number in ledger.lost}
    due = [lost[original] for original in _affordable(ledger, goal, list(lost))]
    is_played = ledger.average_count >= goal.ceiling
    # An average that is mostly played is worth finishing.
    is_between = ledger.is_complete and all(each.unfinished_share < 0.5 for each in ledger.images.values())
    is_enough = is_played or ledger.has_stopped or (is_between and snr >= (goal.target_snr or math.nan))
    asked_before = judged if is_played else judged - _SHOTS_TO_ANSWER if is_enough else 0
    wanted = min(
        (n for n in due if shots[n].asked_at <= max(asked_before, 0)),
        key=lambda n: shots[n].asked_at,
        default=-1,
    )
    action = REPEAT if wanted >= 0 else STOP if is_enough and not due else GO_ON
    return Verdict(action, ledger.frame, judged, wanted, snr, shots[-1].motion_mm)


def _part(ledger: Ledger, goal: Goal, new: Sequence[Any]) -> Part:
    return Part(new, more=bool(goal.repeat_share) or len(ledger.entries) + len(new) < goal.ceiling)


def _room(ledger: Ledger, goal: Goal) -> int:
    """For new entries. With repeats, one is kept back to end the frame on."""
    return max(goal.ceiling - len(ledger.entries) - bool(goal.repeat_share and not goal.is_top_up), 0)


def _arrived(ledger: Ledger, readouts: Iterable[int]) -> list[Any]:
    return list(
        dict.fromkeys(ledger.arrived[readout] for readout in readouts if readout < len(ledger.arrived))
    )


def _allowance(target: float, finding: "Finding", repeats: bool) -> float:
    """The error that missing readouts may leave. Where the shots disagree anyway, more gain little."""
    lasting = max(finding.inconsistency**2 - finding.passing**2 * repeats, 0)
    least = (2 if finding.has_moved else _LEAST_ALLOWANCE) * target
    return math.sqrt(max(target**2 - lasting, least**2, lasting * _SHARE_OF_DISAGREEMENT**2))


def _guides(ledger: Ledger, finding: "Finding", goal: Goal) -> list[Any]:
    """Lines to repeat so that the poses are sure: one from the start, and one from each other place.

    Played together, they tie every place to the start. A place needs this once.
    """
    if not finding.is_corrected:
        return []
    seen = Counter([*ledger.arrived, *ledger.due])
    lines: dict[int, list[Any]] = defaultdict(list)
    for readout, (entry, place) in enumerate(zip(ledger.arrived, finding.places, strict=False)):
        if readout not in finding.spoiled:
            lines[place].append(entry)
    start = lines.pop(0, [])
    untied = [own for own in lines.values() if all(seen[entry] == 1 for entry in own)]
    # The image takes the pose of the first shot, so that shot itself is the anchor.
    first = start if goal.is_top_up else start[:_ANCHOR_CHOICES]
    is_due = start and (untied or (lines and all(seen[entry] == 1 for entry in start)))
    guides = [ledger.sampling.guide(own) for own in (first, *untied)] if is_due else []
    guides += [entry for entry in _arrived(ledger, sorted(finding.ambiguous)) if seen[entry] == 1]
    return [guide for guide in dict.fromkeys(guides) if guide is not None]


def _affordable(ledger: Record, goal: Goal, spoiled: list[Any]) -> list[Any]:
    repeats = ledger.repeats
    limit = round(goal.repeat_share * len(ledger.entries)) - repeats.total()
    return [entry for entry in spoiled if repeats[entry] < _MOST_REPEATS_OF_ONE][: max(limit, 0)]


def _extension(
    ledger: Ledger,
    goal: Goal,
    forecast: Forecast,
    lost: set[Any],
    wanted: list[Any],
    target: float,
    reviewed_error: float,
) -> tuple[list[Any], bool]:
    """The next entries, and whether the frame may end with them."""
    entries, step, room = ledger.entries, ledger.sampling.step, _room(ledger, goal)
    largest = max(step, len(entries) // 4)
    count = max((room if goal.is_top_up else min(2 * largest, room)) - len(wanted), 0)
    kept, planned = [entry for entry in entries if entry not in lost], entries + wanted
    order = forecast.choose(planned, count, -1 if goal.is_top_up else len(ledger.parts))
    needed = next((n for n in range(count) if forecast.error(kept + wanted + order[:n]) <= target), count)
    if goal.is_top_up:
        return wanted + order[:needed], True
    if needed <= step // 2 and not wanted:
        if reviewed_error > _FURTHEST_FORECAST * target and order:
            return order[: step // 2], False
        # For so few entries, finish the frame without another probe or review.
        return forecast.choose(planned, needed, -1), True
    # Take only part of what the forecast asks for: the next review will forecast the rest better.
    return wanted + order[: min(max(needed * 3 // 5, min(needed, step // 2)), largest)], False
