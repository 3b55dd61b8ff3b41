"""What every search and every piece of advice must obey, on any chain."""
