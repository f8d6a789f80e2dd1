"""The same as `vfem ber`."""

import sys

from unfolded_vfem.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["ber", *sys.argv[1:]]))
