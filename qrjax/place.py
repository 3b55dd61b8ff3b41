"""Chooses how many repeaters to build along a fibre, and where."""

from qrjax.commands.launch import launch

if __name__ == "__main__":
    launch("place")
