"""Which part of the hardware should improve, and by how much?"""
