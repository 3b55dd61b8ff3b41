"""The differential check: random chains, on which every way to a rate must agree."""
