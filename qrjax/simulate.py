"""Samples the baselines, with the rate at every cut-off."""

from qrjax.commands.launch import launch

if __name__ == "__main__":
    launch("simulate")
