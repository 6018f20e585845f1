"""Each code at each spreading factor, on a remote bench. Start ``testbed serve`` first."""

import argparse

from testbed.remote import Client

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("endpoint", nargs="?", default="tcp://127.0.0.1:5555")
parser.add_argument("--sf", type=int, nargs="+", default=[7, 8, 9])
parser.add_argument("--frames", type=int, default=200)
options = parser.parse_args()

with Client(options.endpoint) as bench:
    print("SF code SNR/dB      BER  95% interval         model")
    for sf in options.sf:
        snr_db = -10 - 3 * (sf - 7)  # about the same energy a symbol
        for tx, code in enumerate(["SISO", "G2", "G3", "G4"], 1):
            run = bench.run(sf=sf, tx=tx, rx=1, snr=snr_db, frames=options.frames, seed=1)
            if run["state"] != "completed":
                raise SystemExit(f"{run['name']} was {run['state']} by someone else")
            (point,) = run["points"]
            print(
                f"{sf:2} {code:4} {point['snr_db']:6.1f} {point['ber']:.2e}  "
                f"{point['ber_low']:.1e} to {point['ber_high']:.1e} {point['model_ber']:.2e}"
            )
