segment_km: [42, 55, 38]
attenuation_db_per_km: 0.2
efficiency: 0.1
t2_ms: [500, 500, 200, 500] # one for each node
link_fidelity: 0.99
end_nodes: measure
