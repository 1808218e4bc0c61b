import json
import math
import random

import numpy as np
import pytest

from ksteer_gadgets.errors import KsteerError
from ksteer_gadgets.mrd.messages import Text
from ksteer_gadgets.mrd.wire import MessageReader, encode
from ksteer_gadgets.planning.carriers import CARRIERS, carried_plan, carry
from ksteer_gadgets.planning.plan import Plan

LINES = Plan(lines=[5, 0, 63], matrix=64, scan="näme", frame=3, slice=1, method="spread", hold=True)
ANGLES = Plan(angles=[0.0, math.pi / 3, -1.5], part=2, more=True)


@pytest.mark.parametrize("plan", [LINES, ANGLES])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_round_trip_in_any_unicode_encoding(plan, encoding):
    assert Plan.from_json((plan.to_json() + "\r\n").encode(encoding)) == plan


def test_public_form():
    content = json.loads(Plan(lines=np.array([3, 1])).to_json())
    assert (content["version"], content["lines"], "angles" in content) == (1, [3, 1], False)
    assert Plan.from_json('{"version": 1, "lines": [2.0, 1], "later": {}}') == Plan(lines=[2, 1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"lines": [1]}', "version"),
        ('{"version": 2, "lines": [1]}', "version"),
        ('{"version": true, "lines": [1]}', "version"),
        ('{"version": 1}', "either"),
        ('{"version": 1, "lines": [1], "angles": [1]}', "not both"),
        ('{"version": 1, "lines": []}', "list of 1"),
        ('{"version": 1, "lines": "12"}', "list of 1"),
        ('{"version": 1, "lines": [1, 4, 1]}', "line 1 is listed twice"),
        ('{"version": 1, "lines": [-1]}', "-1 is not a whole number"),
        ('{"version": 1, "lines": [1.5]}', "1.5 is not a whole number"),
        ('{"version": 1, "lines": [true]}', "True is not a whole number"),
        ('{"version": 1, "lines": [64], "matrix": 64}', "outside a matrix of 64"),
        ('{"version": 1, "lines": [1], "lines": [2]}', "two different values"),
        ('{"version": 1, "angles": [0, 90]}', "90 is not in radians"),
        pytest.param(json.dumps({"version": 1, "angles": [0] * 60_000}), "over the limit of 8192", id="many"),
        ('{"version": 1, "angles": [NaN]}', "nan is not in radians"),
        ('{"version": 1, "angles": [0], "frame": 1e99}', "frame"),
        ('{"version": 1, "angles": [0], "hold": "no"}', "true or false"),
        ("[" * 100_000, "not valid JSON"),
        (" " * (1 << 22), "at most"),
    ],
    ids=lambda value: value[:40],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(KsteerError, match=cause):
        Plan.from_json(text)


def accepted(text):
    """Whatever the parser accepts must survive a round trip; it may raise nothing but KsteerError."""
    try:
        plan = Plan.from_json(text)
    except KsteerError as error:
        assert "\n" not in str(error) and len(str(error)) < 300
        return False
    assert Plan.from_json(plan.to_json()) == plan
    return True


def test_fuzzed_bytes():
    rng, outcomes = random.Random(0), []
    for _ in range(4000):
        text = bytearray(rng.choice([LINES, ANGLES]).to_json().encode(rng.choice(["utf-8", "utf-16"])))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 2)] = rng.choice(
                [rng.randbytes(1), b"9" * 5000, b"e9", b"-", b"7", b""]
            )
        outcomes.append(accepted(bytes(text)))
    assert 0.02 < np.mean(outcomes) < 0.98


def test_fuzzed_values():
    rng, outcomes = random.Random(1), []
    odd = [
        None,
        True,
        -1,
        0,
        7,
        1.0,
        2.5,
        10**400,
        math.inf,
        math.nan,
        "",
        "x",
        "\ud800",
        "\n",
        [],
        {},
        [[1]],
    ]
    for _ in range(4000):
        content = json.loads(rng.choice([LINES, ANGLES]).to_json())
        value = rng.choice(odd)
        content[rng.choice([*content, "lines", "angles"])] = rng.choice([value, [value], [3, value]])
        outcomes.append(accepted(json.dumps(content)))
    assert 0.02 < np.mean(outcomes) < 0.98


@pytest.mark.parametrize("carrier", CARRIERS)
@pytest.mark.parametrize("plan", [LINES, ANGLES, Plan(lines=range(4096))])
def test_carriers_survive_the_wire(carrier, plan, tmp_path):
    (tmp_path / "stream").write_bytes(encode(carry(plan, carrier), Text("after")))
    with (tmp_path / "stream").open("rb") as stream:
        reader = MessageReader(stream)
        assert [carried_plan(reader.read()) for _ in range(2)] == [plan, None]


def test_carrier_images_suit_stock_clients():
    small, large = carry(LINES, "image"), carry(Plan(lines=range(4096)), "image")
    assert small.data.shape == large.data.shape and small.data.dtype == np.uint16
    assert small.head.image_type == 3
    with pytest.raises(KsteerError, match="does not fit"):
        carry(Plan(lines=range(60000)), "image")
