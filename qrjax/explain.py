"""Shows what a saved policy does."""

from qrjax.commands.launch import launch

if __name__ == "__main__":
    launch("explain")
