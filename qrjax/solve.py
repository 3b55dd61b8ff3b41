"""Computes the baselines and the best policy exactly."""

from qrjax.commands.launch import launch

if __name__ == "__main__":
    launch("solve")
