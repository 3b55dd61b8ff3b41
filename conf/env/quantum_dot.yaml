# Quantum dot, as in 2020. The figures are from van Loock et al., Extending quantum links (2020),
# as ReQuSim's authors coded them in jwallnoefer/multisat_qrepeater_sim_archive.
efficiency: 0.1
t2_ms: 0.003
flights: 2
overhead_ms: 1.0e-6 # one period of a 1000 MHz clock
end_nodes: measure
total_km: 100 # an example, and no part of the source
