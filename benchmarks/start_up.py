"""The shortest useful commands, beside Python importing NumPy."""

import sys

from _timing import prepare, python_seconds, seconds, verdict

ROUNDS = 7
COMMANDS = {
    "sweep sg13g2_lv_n --vg 0.6": 8,
    "size sg13g2_lv_n --gm 1m --gm-id 15 --l 0.5u": 6,
}


def main() -> int:
    prepare()
    rounds = [
        [python_seconds("-c", "import numpy"), *(seconds(*line.split()) for line in COMMANDS)]
        for _ in range(ROUNDS)
    ]
    numpy, *ours = map(min, zip(*rounds, strict=True))
    met = [
        verdict(f"{line.split()[0]}, and importing NumPy", took, numpy, longer=target)
        for (line, target), took in zip(COMMANDS.items(), ours, strict=True)
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
