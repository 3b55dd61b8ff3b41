# Trapped ions with double clicks. The figures are those of QuTech's simulator SquidASM.
herald: double_click
photon_efficiency: 0.111
dark_count: 1.4e-5
visibility: 0.89
attenuation_db_per_km: 0.25
t2_ms: 85
segments: 2 # this and the next two are an example, and no part of the source
segment_km: 1
end_nodes: measure
