"""A command for `ksteer scan --console marcos --play`. UNTESTED on a console.

    ksteer scan --console marcos -o head.h5 --set target_error=0.05 --play \\
        'python play_marcos.py --address HOST --larmor-mhz F --rf-full-hz B1 --gradient-full-mt-per-m X Y Z'

It needs marga-pulseq, and marcos_client's folder on PYTHONPATH. The gradient board must be initialised
already, and no shims are set. It has run only against a mock server: try it with the amplifiers off first.
"""

import argparse
import socket
import warnings
from pathlib import Path

import numpy as np

HZ_PER_MT = 42577.478
LEAD_US = 100
"""For the console's own first instructions."""
FHDO_STAGGER_US = 1 / 0.2 / 3.1
"""That board takes one axis at a time. OCRA1 ignores this."""

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--address", required=True, help="of the console")
parser.add_argument("--port", type=int, default=11111)
parser.add_argument("--larmor-mhz", type=float, required=True)
parser.add_argument("--rf-full-hz", type=float, required=True, help="B1 at the full output")
parser.add_argument("--gradient-full-mt-per-m", type=float, nargs=3, required=True, help="at the full output")
parser.add_argument("--tx-warmup-us", type=float, default=500, help="at most ksteer's --rf-dead-time-us")
parser.add_argument("part", type=Path)
parser.add_argument("out", type=Path)


def main(args: argparse.Namespace) -> None:
    from experiment import Experiment
    from marga_pulseq.interpreter import PSInterpreter
    from marmachine import MarGradWarning

    warnings.simplefilter("error", MarGradWarning)  # Missed gradient samples would give a wrong image.
    x, y, z = (HZ_PER_MT * full for full in args.gradient_full_mt_per_m)
    waveforms, found = PSInterpreter(
        rf_center=args.larmor_mhz * 1e6,
        rf_amp_max=args.rf_full_hz,
        gx_max=x,
        gy_max=y,
        gz_max=z,
        tx_warmup=args.tx_warmup_us,
        log_file=str(args.out.with_name("marga")),
    ).interpret(str(args.part))
    # Without a socket of ours, the client would connect to the address in its local_config.py.
    with socket.create_connection((args.address, args.port)) as connection:
        received, _ = Experiment(
            lo_freq=args.larmor_mhz,
            rx_t=found["rx_t"],
            seq_dict={name: (us + LEAD_US, values) for name, (us, values) in waveforms.items()},
            prev_socket=connection,
            gpa_fhdo_offset_time=FHDO_STAGGER_US,
            halt_and_reset=True,
            flush_old_rx=True,
        ).run()
    readouts = np.count_nonzero(waveforms["rx0_en"][1])
    # Conjugated, as MaRGE does; the other sense would turn the image by 180°.
    np.save(args.out, received["rx0"].conj().reshape(readouts, 1, -1))


if __name__ == "__main__":
    main(parser.parse_args())
