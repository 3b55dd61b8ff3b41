# NV centre, as hoped for in 2020. The figures are from van Loock et al., Extending quantum links (2020),
# as ReQuSim's authors coded them in jwallnoefer/multisat_qrepeater_sim_archive.
efficiency: 0.5
t2_ms: 10000
flights: 2
overhead_ms: 4.0e-6 # one period of a 250 MHz clock
end_nodes: measure
total_km: 100 # an example, and no part of the source
