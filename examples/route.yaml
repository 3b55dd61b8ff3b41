segment_km: [38, 21, 47, 33, 26, 55] # the spans between the huts
attenuation_db_per_km: 0.2
herald: double_click
photon_efficiency: 0.5
dark_count: 1.0e-5
visibility: 0.97
clock: own
overhead_ms: 0.2
t2_ms: 2000
swap_fidelity: 0.98
end_nodes: measure
