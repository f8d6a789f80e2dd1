"""The same as `vfem train`."""

import sys

from unfolded_vfem.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
