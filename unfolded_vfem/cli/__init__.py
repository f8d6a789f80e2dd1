"""The `vfem` command. Its modules import torch only once they have work to do."""
