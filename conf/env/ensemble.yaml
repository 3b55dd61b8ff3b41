# A cold rubidium ensemble in a lattice and a ring cavity. Yang, Wang, Bao and Pan (arXiv:1511.00407)
# measured a retrieval efficiency of 76% that fades by 1/e in 0.22 s.
retrieval_ms: 220
swap_success: 0.2888 # two read-outs, and linear optics: 0.76² / 2
# The rest is an example, and no part of the source.
t2_ms: inf
efficiency: 0.01
end_nodes: measure
total_km: 100
