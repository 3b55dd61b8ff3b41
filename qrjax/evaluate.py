"""Scores a saved policy, on its own chain or on another."""

from qrjax.commands.launch import launch

if __name__ == "__main__":
    launch("evaluate")
