"""A command for `ksteer scan --console nexus --play`. UNTESTED: it has never run, with or without a console.

    ksteer scan --console nexus -o head.h5 --set target_error=0.05 --play \\
        'python play_nexus.py --device-config DEVICE.yaml --larmor-mhz F --b1-scaling S'

It needs nexus-console from its repository, in a version whose results have `receive_data`. No shims are
set. Check on a phantom that the image is not turned by 180°, and conjugate the samples if it is.
"""

import argparse
from pathlib import Path

import numpy as np

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--device-config", required=True, help="the YAML file that names the console's cards")
parser.add_argument("--larmor-mhz", type=float, required=True)
parser.add_argument("--b1-scaling", type=float, required=True, help="from the transmit calibration")
parser.add_argument("part", type=Path)
parser.add_argument("out", type=Path)


def main(args: argparse.Namespace) -> None:
    from console.interfaces.acquisition_parameter import AcquisitionParameter
    from console.spcm_control.acquisition_control import AcquisitionControl

    parameter = AcquisitionParameter(
        larmor_frequency=args.larmor_mhz * 1e6,
        b1_scaling=args.b1_scaling,
        num_averages=1,
        state_filepath=str(args.out.parent),  # Leaves the lab's stored parameters alone.
    )
    control = AcquisitionControl(configuration_file=args.device_config)
    try:
        control.set_sequence(str(args.part), parameter)
        np.save(args.out, [readout.processed_data for readout in control.run().receive_data])
    finally:
        del control  # Releases the cards.


if __name__ == "__main__":
    main(parser.parse_args())
