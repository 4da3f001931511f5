"""``python -m benchmarks.gpu [device=cuda] [output=results/gpu.md] [quick=true]``."""

import sys

from benchmarks.gpu.check import main

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
