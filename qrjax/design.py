"""Ranks the hardware by its effect on the key rate, and finds what a target needs."""

from qrjax.commands.launch import launch

if __name__ == "__main__":
    launch("design")
