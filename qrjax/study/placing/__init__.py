"""How many repeaters to build along a fibre, and where."""
