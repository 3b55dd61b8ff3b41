# Colour centres with double clicks. The figures are those of QuTech's simulator SquidASM.
herald: double_click
photon_efficiency: 5.1e-4
dark_count: 1.5e-7
visibility: 0.9
attenuation_db_per_km: 0.25
t2_ms: 1000 # the better end of its 0.5 to 1 s
t1_ms: 3.6e7 # and of its 1 to 10 hours
segments: 2 # this and the next two are an example, and no part of the source
segment_km: 1
end_nodes: measure
