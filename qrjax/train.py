"""Learns a policy with PPO, and scores it against the baselines."""

from qrjax.commands.launch import launch

if __name__ == "__main__":
    launch("train")
