segment_km: 35
coherence_ms: 100
knowledge: global
end_nodes: store
clock: shared
