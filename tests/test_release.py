"""What the releases stored still opens, and what their manuals showed still exists.

Commit 0f7b3bf wrote the files in `released`, and 067281a its `.seq` files. Each one's `surface` lists its
names, arguments, settings and flags.
"""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest

from ksteer_gadgets.algorithms.metrics import relative_error
from ksteer_gadgets.algorithms.stcr import stcr
from ksteer_gadgets.chain import check_shared_settings
from ksteer_gadgets.chains import find_chain
from ksteer_gadgets.config import load_config
from ksteer_gadgets.mrd.files import read_messages
from ksteer_gadgets.mrd.header_xml import parse_header
from ksteer_gadgets.planning.plan import Plan
from ksteer_gadgets.prepare.noise import recall_noise
from ksteer_server.cli import command_parser
from tests.scans import kspace_of, ksteer, phantom, stored_images

RELEASED = Path(__file__).with_name("released")
SURFACES = {
    commit: json.loads((RELEASED / f"surface-{commit}.json").read_text()) for commit in ("0f7b3bf", "067281a")
}


def test_a_plan_opens_and_is_written_back_alike():
    stored = (RELEASED / "plan.json").read_text()
    plan = Plan.from_json(stored)
    assert (len(plan), plan.matrix) == (12, 32) and json.loads(plan.to_json()) == json.loads(stored)


def test_a_journal_replays_to_the_stored_image(tmp_path):
    assert (
        ksteer("replay", RELEASED / "journal.mrd", "--chain", "direct", "-o", tmp_path / "out.h5").status == 0
    )
    (then,), (now,) = stored_images(RELEASED / "images.h5"), stored_images(tmp_path / "out.h5")
    assert relative_error(then.data[0, 0], phantom((16, 16))) < 1e-4
    np.testing.assert_allclose(now.data, then.data, atol=1e-5)


def test_a_remembered_noise_scan_serves_the_journal():
    noise = recall_noise(RELEASED / "state", parse_header(next(read_messages(RELEASED / "journal.mrd")).xml))
    np.testing.assert_allclose(noise.matrix, [[4e-4, -2e-4j], [2e-4j, 17e-4]], atol=1e-4)


def test_a_configuration_loads():
    config = load_config(RELEASED / "ksteer.toml")
    check_shared_settings(config.settings)
    assert (config.http_port, config.save_raw, config.settings) == (9080, "raw", {"pixels": "int16"})


@pytest.mark.parametrize("commit", SURFACES)
def test_names_import_with_their_arguments(commit):
    for path, arguments in SURFACES[commit]["names"].items():
        module, name = path.split(":")
        found = getattr(__import__(module, fromlist=[name]), name)
        if released := arguments.split():
            now = inspect.signature(found).parameters
            assert set(released) - set(now) <= {"*", "options", *["noise_std"] * ("options" in now)}, path
            positional = [
                n for n, parameter in now.items() if parameter.kind != parameter.KEYWORD_ONLY and n[0] != "_"
            ]
            # The later list marks where the keywords begin.
            kept = (
                [n for n in released if n in positional]
                if commit == "0f7b3bf"
                else arguments.partition("*")[0].split()
            )
            assert positional[: len(kept)] == kept, path


def test_stcr_takes_noise_std_among_its_options():
    kspace, mask = np.array([kspace_of(phantom((16, 16)), 1)] * 3), np.ones((16, 16), bool)
    quiet, noisy = (stcr(kspace, mask, noise_std=std) for std in (1e-4, 0.2))
    assert relative_error(quiet, noisy) > 0.01


@pytest.mark.parametrize("commit", SURFACES)
def test_chains_keep_their_settings_and_commands_their_flags(commit):
    for chain, settings in SURFACES[commit]["chains"].items():
        assert set(settings.split()) <= set(find_chain(chain).settings), chain
    for command, flags in SURFACES[commit]["commands"].items():
        # From the parser itself, since some are hidden aliases, and it would also take abbreviations.
        (parser,) = command_parser([command])._subparsers._group_actions[0].choices.values()
        assert set(flags.split()) <= set(parser._option_string_actions), command
