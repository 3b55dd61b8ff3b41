# SiV centre, as in 2020. The figures are from van Loock et al., Extending quantum links (2020),
# as ReQuSim's authors coded them in jwallnoefer/multisat_qrepeater_sim_archive.
efficiency: 0.05
t2_ms: 1
flights: 2
overhead_ms: 3.333333e-5 # one period of a 30 MHz clock
end_nodes: measure
total_km: 100 # an example, and no part of the source
