"""A sweep that looks for wrong answers, over the random scenes of tests/scenes.py.

python -m benchmarks.wrong_answers --seed 1
"""

import argparse
from collections import Counter

from tqdm import tqdm

import unfolded_sbl as usbl
from tests.scenes import drawn, verdict

from .measuring import save, table

_VERDICTS = ("right", "warned", "worse than least squares", "far above its forecast", "crashed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scenes", type=int, default=1000)
    flags = parser.parse_args()
    model, counts = usbl.load_estimator("learned_prior"), Counter()
    for index in tqdm(range(flags.scenes), unit="scene", disable=None):
        seed = flags.seed * 1_000_000 + index
        scene = drawn(seed)
        try:
            outcome, levels = verdict(model, scene)
            details = "error {:.1f}, forecast {:.1f}, least squares {:.1f} dB".format(*levels)
        except Exception as error:  # a crash is one of the outcomes that are counted
            outcome, details = "crashed", repr(error)
        counts[outcome] += 1
        if outcome not in ("right", "warned"):
            tqdm.write(f"scene {seed} {outcome}: {details}; {scene.kinds}, y {scene.arguments['y'].shape}")
    save("wrong_answers", table(["scenes", *_VERDICTS], [[flags.scenes, *(counts[name] for name in _VERDICTS)]]))


if __name__ == "__main__":
    main()
