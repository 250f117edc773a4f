"""How often `check_fit` warns of good data: a right model, an SNR of 10 dB or more, and an estimate below −10 dB.

python -m benchmarks.false_warnings
"""

import itertools
import warnings

import unfolded_sbl as usbl
from unfolded_sbl.arrays import panel, ula
from unfolded_sbl.channels import Ofdm, VariedScenes, simulate
from unfolded_sbl.channels.source import seeded
from unfolded_sbl.model.validation import TOO_SHORT

from .measuring import main, table

ARRAYS = {"line of 2": ula(2), "line of 4": ula(4), "line of 16": ula(16), "4 × 4": panel(4, 4), "8 × 8": panel(8, 8)}
BAND = Ofdm(56, 312.5e3)
KINDS = {
    "one frequency": {},
    "subcarriers": {"ofdm": BAND},
    "raw estimate": {"ofdm": BAND, "pilot_kind": "identity"},
    "the same, no positions": {"ofdm": BAND, "pilot_kind": "identity", "known_geometry": False},
}


def warned(name: str, kind: str, seed: int, turns: int) -> list[bool]:
    """For each good file: of one channel or four, told the noise or not."""
    array, options, model, found = ARRAYS[name], KINDS[kind], usbl.load_estimator("learned_prior"), []
    pilots = array.antennas if "pilot_kind" in options else max(min(array.antennas, 8), array.antennas // 2)
    for case in itertools.product((1, 4), (10, 20, 30), (False, True), range(turns)):
        (count, snr_db, blind, _), generator = case, seeded(seed, name + kind, *case)
        file = simulate(
            array, VariedScenes(), count, pilots, snr_db, generator, blind=blind, snr_reference="entry", **options
        )
        if usbl.nmse(model(file).channel, file.h).mean() < 0.1:
            found.append(usbl.check_fit(model, file).warning is not None)
    return found


def false_warnings(seed: int, turns: int) -> str:
    found = [[warned(name, kind, seed, turns) for kind in KINDS] for name in ARRAYS]
    rows = [[name, *(f"{sum(own)} of {len(own)}" for own in row)] for name, row in zip(ARRAYS, found, strict=True)]
    return table(["good files with a warning", *KINDS], rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", TOO_SHORT)
    main(false_warnings, seed=13, turns=2)
