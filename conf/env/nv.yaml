# NV centre, as in 2020. The figures are from van Loock et al., Extending quantum links (2020),
# as ReQuSim's authors coded them in jwallnoefer/multisat_qrepeater_sim_archive.
efficiency: 0.05
t2_ms: 10
flights: 2
overhead_ms: 2.0e-5 # one period of a 50 MHz clock
end_nodes: measure
total_km: 100 # an example, and no part of the source
